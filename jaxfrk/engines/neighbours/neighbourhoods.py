"""Which sites each site is conditioned on, and which a new point is kriged from. Sites go by their rank."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxfrk.engines.neighbours.cavities import Halos
from jaxfrk.engines.neighbours.covariance import gather
from jaxfrk.geometry.ordering import bit_length, curve_order, inverse_order
from jaxfrk.geometry.search import FEWEST_POINTS, Nearest, Tree, cell_centres, first_distinct, in_turn
from jaxfrk.kernels.abstract import Kernel
from jaxfrk.kernels.variables import AbstractVariables
from jaxfrk.linalg.arrays import AnyArray, is_traced, is_tracing, namespace, without_gradient

_THINNED = {8: 0.3, 64: 0.2, 512: 0.05}  # one site in this many, and their share of the sites around a new point
_GAUGE = 24  # the rank of the neighbour whose distance sizes a cell
_PROBES = 64  # sites, that say how large a usual cell is
_SMALLEST_CELL, _LARGEST_CELL = 1e-7, 1e6  # of the extent of the sites


class Neighbourhoods:
    """Searches among ordered sites, in each of a kernel's search spaces in turn.

    Each space is shifted and scaled to the box of the sites, so the variance and a common range change no choice.
    """

    def __init__(self, kernel: Kernel, points: Float[AnyArray, "sites d"], count: Any):
        """Take the first `count` points as the sites. Any others must repeat one of them."""
        self._kernel, self._count, self._tiled = without_gradient(kernel), count, dict[int, Any]()
        self._all_blocks, self._all_halos = dict[tuple[int, int], Any](), dict[tuple[int, int], Halos]()
        spaces = self._kernel.search_spaces(without_gradient(points))
        self._xp = xp = jnp if is_tracing(spaces, count) else np
        self._frames, self._spaces, self._dtype = dict[int, Any](), list[Any](), points.dtype
        for k, space in enumerate(map(xp.asarray, spaces)):
            lower, upper = (xp.stack([extreme(axis) for axis in space.T]) for extreme in (xp.min, xp.max))
            frame = lower[None], xp.where((upper > lower).any(), (upper - lower).max(), 1)
            space = ((space - frame[0]) / frame[1]).astype(points.dtype)
            if xp is jnp or not any(_alike(space, earlier) for earlier in self._spaces):
                self._frames[k], self._spaces = frame, [*self._spaces, space]

    def mapped(self, points: Float[AnyArray, "n d"]) -> list[Any]:
        """Return other points in each search space."""
        spaces = self._kernel.search_spaces(without_gradient(points))
        spaces = spaces if is_traced(spaces, self._frames) else jax.device_get(spaces)
        return [((spaces[k] - lower) / extent).astype(self._dtype) for k, (lower, extent) in self._frames.items()]

    def block_count(self, tile: int) -> int:
        """Return the number of blocks with this many rows of their own."""
        return -(-(len(self._spaces[0]) if self._xp is jnp else int(self._count)) // tile)

    def blocks(self, tile: int, neighbours: int, chosen: Int[np.ndarray, " k"] | None = None) -> Int[AnyArray, "k m"]:
        """Return all blocks or some: the ranks of the nearest earlier sites, followed by those of a tile of near sites.

        Tiles are cut from the first `tile` ranks, from as many again, from twice as many and so on, along a curve.
        Within such a round, one comes before another if its lowest rank does.
        """
        if chosen is not None and len(chosen) < self.block_count(tile):
            return self._blocks(tile, neighbours, chosen)
        if (tile, neighbours) not in self._all_blocks:
            self._all_blocks[tile, neighbours] = self._blocks(tile, neighbours, np.arange(self.block_count(tile)))
        return self._all_blocks[tile, neighbours]

    def _blocks(self, tile: int, neighbours: int, chosen: Int[np.ndarray, " k"]) -> Int[AnyArray, "k m"]:
        xp, (tiles, turns, trees) = self._xp, self._tiles(tile)
        tiles, turns = tiles[chosen], turns[chosen]
        members = xp.where(tiles < 0, tiles[:, :1], tiles)
        pasts = [
            tree.nearest(gather(space, members[:, 0]), neighbours, turns)
            if tile == 1
            else tree.nearest_to_sets(gather(space, members), neighbours, turns)
            for tree, space in zip(trees, self._spaces, strict=True)
        ]
        return xp.concatenate([in_turn([past.indices for past in pasts], neighbours), tiles], axis=1)

    def halos(self, tile: int, count: int) -> Halos:
        """Cut the sites into tiles along a curve, and put before each the `count` others that are nearest to it."""
        if (tile, count) not in self._all_halos:
            xp, size, trees = self._xp, len(self._spaces[0]), self._tiles(tile)[2]
            tiles = xp.pad(self._curve, (0, -size % tile), constant_values=size).reshape(-1, tile)
            tiles = xp.where(tiles < self._count, tiles, -1)[: self.block_count(tile)]
            members, limit = xp.where(tiles < 0, tiles[:, :1], tiles), xp.full(len(tiles), size, np.int32)
            near = [
                tree.nearest_to_sets(gather(space, members), tile + count, limit).indices
                for tree, space in zip(trees, self._spaces, strict=True)
            ]
            near = xp.stack(near, axis=2).reshape(len(tiles), -1)
            others = first_distinct(xp.where((near[:, :, None] == tiles[:, None]).any(axis=2), -1, near), count)
            place = xp.minimum(inverse_order(self._curve), tiles.size - 1)
            self._all_halos[tile, count] = Halos(xp.concatenate([others, tiles], axis=1), place)
        return self._all_halos[tile, count]

    def around(self, targets: list[Any], count: int, among: Any) -> Int[AnyArray, "n count"]:
        """Return sites for `mapped` points: the nearest, and some from thinned sets that reach across gaps.

        They are taken from `among` the first so many sites.
        """
        trees = self._tiles(1)[2]
        near = in_turn([tree.nearest(x, count, among).indices for tree, x in zip(trees, targets, strict=True)], count)
        wide = -1 - isinstance(self._kernel, AbstractVariables)  # whose last space keeps to one variable
        far = [
            trees[wide].nearest(targets[wide], round(share * count), among // k).indices
            for k, share in _THINNED.items()
        ]
        sure = count - sum(each.shape[1] for each in far)
        return first_distinct(namespace(near, far).concatenate([near[:, :sure], *far, near[:, sure:]], axis=1), count)

    def prepare_around(self, tile: int) -> None:
        """Begin to compile the search of `around`, from the trees that blocks with this tile have planted."""
        self._tiles(tile)[2][0].prepare_nearest()

    def nearest_among(self, among: Any) -> Int[AnyArray, " sites"]:
        """Return, for each site, the nearest of the first so many."""
        return self._tiles(1)[2][0].nearest(self._spaces[0], 1, among).indices[:, 0]

    def cell_centres(self, targets: list[Any], count: int, among: Any) -> list[Any]:
        """Move `mapped` points to the middles of cells, each so small that `count` sites around it serve all of it.

        A cell's side is a power of two that follows from the distance to the sites, and never from the other points.
        """
        return [
            _centres(tree, space, among, points, count)
            for tree, space, points in zip(self._tiles(1)[2], self._spaces, targets, strict=True)
        ]

    @functools.cached_property
    def _curves(self) -> list[Any]:
        few = len(self._spaces[0]) <= FEWEST_POINTS
        return [None if few else self._xp.asarray(curve_order(space, self._count)) for space in self._spaces]

    @functools.cached_property
    def _curve(self) -> Any:
        """The order along a curve through the first space."""
        first = self._curves[0]
        return self._xp.asarray(curve_order(self._spaces[0], self._count)) if first is None else first

    def _tiles(self, tile: int) -> tuple[Any, Any, list[Tree]]:
        """Return the ranks in each tile, its turn, and trees in which a site has the turn of its tile."""
        if tile not in self._tiled:
            self._tiled.clear()  # trees are large, and no later step goes back to an earlier tile
            xp, size = self._xp, len(self._spaces[0])
            order = xp.arange(size, dtype=np.int32)
            if tile > 1:
                order = self._curve[xp.argsort(bit_length(self._curve // tile).astype(np.uint8), stable=True)]
            tiles = xp.pad(order, (0, -size % tile), constant_values=size).reshape(-1, tile)
            turns = tiles.min(axis=1)
            priority = None if tile == 1 else xp.repeat(turns, tile)[inverse_order(order)]
            trees = [Tree.of(x, self._count, priority, own) for x, own in zip(self._spaces, self._curves, strict=True)]
            self._tiled[tile] = xp.where(tiles < self._count, tiles, -1), xp.where(turns < self._count, turns, 0), trees
        return self._tiled[tile]


def _alike(space: np.ndarray, other: np.ndarray) -> bool:
    return space.shape == other.shape and bool(np.abs(space - other).max() < 64 * np.finfo(space.dtype).eps)


def _centres(tree: Tree, sites: Any, site_count: Any, points: Any, count: int) -> Any:
    xp, reach = namespace(sites, site_count, points), (count / _GAUGE) ** (1 / sites.shape[1]) / 2

    def sides(nearest: Nearest) -> Any:
        """Seen from within a gap, the nearest sites are a patch that is narrow beside its distance."""
        distance = xp.clip(
            reach * xp.sqrt(nearest.squares[:, -1] - nearest.squares[:, 0]), _SMALLEST_CELL, _LARGEST_CELL
        )
        return (2 ** xp.round(xp.log2(distance))).astype(points.dtype)

    # Where sites are no denser than usual, the middle of a usual cell can speak for all its points.
    probes = xp.minimum(xp.arange(_PROBES) * (site_count // _PROBES), site_count - 1)
    usual = xp.sort(sides(tree.nearest(gather(sites, probes), _GAUGE, site_count)))[_PROBES // 4]
    nearest, cell = tree.nearest_to_cells(points, usual, _GAUGE, site_count)
    side = sides(nearest)[cell]
    if xp is np:
        side[side < usual] = sides(tree.nearest(points[side < usual], _GAUGE, site_count))
    else:
        side = jnp.where(side < usual, sides(tree.nearest(points, _GAUGE, site_count)), side)
    return cell_centres(points, side[:, None])
