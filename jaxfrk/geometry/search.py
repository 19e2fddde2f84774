"""Ordering sites and finding their neighbours: by trees on the host or, for traced points, by brute force.

An index of −1 stands for no neighbour.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfrk.geometry.sites import nearby_order
from jaxfrk.linalg.arrays import AnyArray, is_traced, namespace
from jaxfrk.linalg.platforms import in_chunks

_BITS = 30  # of the label of a cell
_GROWTH = 1.4  # from one tree to the next
_NUMBERS = 2**21  # in the distances of one query
_FEWEST_IN_TREE = 512
_FEWEST_THREADED = 2000  # queries
_NUDGE = 1e-7  # of a unit, so that rounding does not decide among the equal distances of a grid
_THINNED = {8: 0.3, 64: 0.2, 512: 0.05}  # one site in this many, and their share of the neighbours of a new point


def scrambled(numbers: Int[AnyArray, " n"]) -> Int[AnyArray, " n"]:
    """Return a hash of each number, below 2³¹."""
    state = numbers.astype(np.uint32)
    for factor in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        state = (state ^ (state >> np.uint32(15))) * np.uint32(factor) + np.uint32(1)
    return (state >> np.uint32(1)).astype(np.int32)


def spread_order(coords: Float[AnyArray, "n d"], used: Bool[AnyArray, " n"]) -> Int[AnyArray, " n"]:
    """Order sites from coarse to fine, whatever their units, their order and that of the axes.

    The box is halved along each axis in turn, and every new cell that holds sites adds one. Those of a round are
    shuffled. So the first few of any number are spread evenly, and include any islands in a gap. Unused sites
    come last.
    """
    xp, bits, code = namespace(coords, used), _BITS // coords.shape[1], 0
    longest_first = xp.argsort(-xp.round(xp.log(xp.ptp(coords, axis=0) + 1e-30), 4), stable=True)
    coords = xp.take(coords, longest_first, axis=1)
    lower, extent = coords.min(axis=0)[None], xp.ptp(coords, axis=0)[None]
    share = (coords - lower) / xp.where(extent > 0, extent, 1)
    cells = ((0.99 * share + 1 / 137) * 2**bits).astype(np.int32)  # no edge of a cell lies on a line of a grid
    for bit in reversed(range(bits)):
        for axis in cells.T:
            code = 2 * code + (axis >> bit & 1)
    ranked = xp.lexsort([*coords.T, code, ~used])
    code = xp.take(code, ranked)
    change = xp.concatenate([xp.full(1, 2**_BITS, np.int32), code[1:] ^ code[:-1]])
    rounds = xp.where(used[ranked], -xp.searchsorted(2 ** np.arange(_BITS + 1, dtype=np.int32), change, "right"), 1)
    return ranked[xp.lexsort([scrambled(np.arange(len(coords))), rounds])].astype(np.int32)


def earlier(
    points: Float[AnyArray, "n d"], metrics: Any, rows: Int[AnyArray, " k"], count: int
) -> Int[AnyArray, "k m"]:
    """Return the neighbours of some of these ordered points among those before them."""
    return _by_each(_nudged(points), metrics, points[rows], rows, count)


def around(
    points: Float[AnyArray, "n d"], metrics: Any, used: Any, targets: Float[AnyArray, "k d"], count: int
) -> Int[AnyArray, "k m"]:
    """Return neighbours among the first `used` points: the nearest, and some of thinned sets that reach across gaps."""
    points, xp = _nudged(points), namespace(points, metrics, used, targets)
    limit = xp.full(len(targets), used)
    near = _by_each(points, metrics, targets, limit, count)
    far = [_by_each(points, metrics[-1:], targets, limit // k, round(share * count)) for k, share in _THINNED.items()]
    sure = count - sum(each.shape[1] for each in far)
    return _distinct(xp.concatenate([near[:, :sure], *far, near[:, sure:]], axis=1), count)


def nearest(points: Float[AnyArray, "n d"], targets: Float[AnyArray, "k d"], count: int) -> Int[AnyArray, "k m"]:
    """Return each target's nearest points, of which there are at least this many."""
    identity = np.eye(points.shape[1], dtype=points.dtype)[None]
    return _by_each(points, identity, targets, np.full(len(targets), len(points), np.int32), count)


def _nudged(points: Any) -> Any:
    return points + (_NUDGE / 2**31 * scrambled(np.arange(points.size)).reshape(points.shape)).astype(points.dtype)


def _by_each(points: Any, metrics: Any, targets: Any, limit: Any, count: int) -> Any:
    """Take the nearest by each metric in turn, among the first `limit` points. One can miss what another needs."""
    if is_traced(points, metrics, targets, limit):
        points, metrics, targets = jax.lax.stop_gradient((points, metrics, targets))
        found: list[Any] = [_by_force(_mapped(points, each), _mapped(targets, each), limit, count) for each in metrics]
    else:
        points, metrics, targets, limit = map(np.asarray, (points, metrics, targets, limit))
        metrics = [each for k, each in enumerate(metrics) if not (metrics[:k] == each).all(axis=(1, 2)).any()]
        found = [_by_trees(points @ each.T, targets @ each.T, limit, count) for each in metrics]
    if len(found) == 1:
        return found[0]
    return _distinct(namespace(found).stack(found, axis=2).reshape(len(targets), len(found) * count), count)


def _mapped(points: Any, metric: Any) -> jax.Array:
    return jnp.sum(points[:, None] * metric[None], axis=2)


def _distinct(index: Any, count: int) -> Any:
    """Keep the first few of each row, without repeats."""
    xp, width = namespace(index), index.shape[1]
    order = xp.argsort(index, axis=1, stable=True)
    ranked = xp.take_along_axis(index, order, axis=1) + 1
    new = ranked > xp.pad(ranked[:, :-1], [(0, 0), (1, 0)])
    places = xp.sort(xp.where(new, order, width).astype(np.int32), axis=1)[:, :count]
    return xp.take_along_axis(xp.pad(index, [(0, 0), (0, 1)], constant_values=-1), places, axis=1)


def _by_force(points: jax.Array, targets: jax.Array, limit: Any, count: int) -> jax.Array:
    def one(row: tuple[jax.Array, jax.Array]) -> jax.Array:
        squares = jnp.sum((points - row[0][None]) ** 2, axis=1)
        nearness = jnp.where(jnp.arange(len(points)) < row[1], -squares, -jnp.inf)
        _, found = jax.lax.top_k(nearness, min(count, len(points)))
        return jnp.pad(jnp.where(found < row[1], found, -1), (0, count - len(found)), constant_values=-1)

    rows = targets, jnp.asarray(limit)
    return in_chunks(
        lambda size: jax.lax.map(one, rows, batch_size=size), len(targets), max(_NUMBERS // len(points), 2)
    )


def _by_trees(points: np.ndarray, targets: np.ndarray, limit: np.ndarray, count: int) -> np.ndarray:
    from scipy.spatial import KDTree  # slow to import
    from scipy.spatial.distance import cdist

    found, waiting = np.full((len(targets), count), -1, np.int32), limit > 0
    while waiting.any() and count:
        top = int(limit[waiting].max())
        if top <= _FEWEST_IN_TREE and waiting.sum() <= _FEWEST_THREADED:
            squares = cdist(targets[waiting], points[:top], "sqeuclidean")
            squares[np.arange(top)[None] >= limit[waiting, None]] = np.inf
            near = np.argpartition(squares, min(count, top) - 1, axis=1)[:, :count]
            near = np.take_along_axis(near, np.take_along_axis(squares, near, axis=1).argsort(axis=1), axis=1)
            found[waiting, : near.shape[1]] = np.where(near < limit[waiting, None], near, -1)
            break
        rows = np.flatnonzero(waiting & (limit > (top / _GROWTH if top > 4 * count else 0)))
        tree, waiting[rows] = KDTree(points[:top], balanced_tree=False, compact_nodes=False), False
        if len(rows) > _FEWEST_THREADED:
            rows = rows[nearby_order(targets[rows])]
        asked = count if limit[rows].min() == top else round(_GROWTH * count) + 4
        while len(rows):  # those that find too few before their limit ask again
            asked, short = min(asked, top), []
            for part in np.array_split(rows, 1 + len(rows) * asked // _NUMBERS):
                workers = -1 if len(part) > _FEWEST_THREADED else 1
                near = tree.query(targets[part], asked, workers=workers)[1].reshape(len(part), asked)
                kept = near < limit[part, None]
                place = kept.cumsum(axis=1, dtype=np.int32)
                row, column = np.nonzero(kept & (place <= count))
                found[part[row], place[row, column] - 1] = near[row, column]
                short.append(part[place[:, -1] < np.minimum(count, limit[part])])
            rows, asked = np.concatenate(short)[: None if asked < top else 0], 3 * asked
    return found
