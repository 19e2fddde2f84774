"""Contiguous regions within which the residuals of a trend are alike, and the places where each may have a knot."""

import itertools
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from jaxfrk.geometry.manifolds import Euclidean
from jaxfrk.geometry.placement import following
from jaxfrk.geometry.sites import label_sites
from jaxfrk.linalg.arrays import like
from jaxfrk.linalg.static import Static, static_record

FEWEST_SITES = 20  # in a region
_MOST_TILES, _SITES_PER_TILE = 400, 4
_LARGEST = 2.0  # times the average region; every region costs as much as the largest


@static_record
class Partition(Static):
    """Regions made of Voronoi tiles, so that every point has one.

    Attributes:
        tiles: Their centres.
        region: That of each tile.
        candidates: Regions × slots × d. The first `available` of each region are where a knot may be.
    """

    tiles: NDArray[np.floating]
    region: NDArray[np.int32]
    candidates: NDArray[np.floating]
    available: NDArray[np.int32]

    @classmethod
    def of(
        cls,
        points: NDArray[np.floating],
        residuals: NDArray[np.floating],
        count: int,
        candidates: int,
        exact: bool = True,
    ) -> Self:
        """Cluster measured points into `count` regions, or if not `exact` fewer, each with a grid of candidates."""
        sites = points[label_sites(points)[0]]
        if len(sites) < FEWEST_SITES * count:
            raise ValueError(_too_few(count, len(sites)))
        tiles = following(sites, Euclidean(), min(len(sites) // _SITES_PER_TILE, max(_MOST_TILES, 8 * count)))
        tile = _nearest(tiles, points)
        sizes = np.bincount(_nearest(tiles, sites)).astype(float)
        region = _cluster(tiles, np.bincount(tile, residuals) / np.bincount(tile), sizes, count)
        if np.bincount(region, sizes).min() < FEWEST_SITES:
            if not exact:
                return cls.of(points, residuals, count - 1, candidates, exact)
            raise ValueError(_too_few(count, len(sites)))
        own = region[_nearest(tiles, sites)]
        grids = [_grid(sites[own == k], candidates) for k in range(count)]
        padded = np.stack([np.resize(grid, (candidates, sites.shape[1])) for grid in grids])
        return cls(tiles, region, padded, np.array(list(map(len, grids)), np.int32))

    def label(self, points: NDArray[np.floating]) -> NDArray[np.int32]:
        """Return, on the host, the region of each point."""
        return self.region[_nearest(self.tiles, points)]

    def locate(self, point: Float[Array, " d"]) -> Int[Array, ""]:
        """Return the region of a point."""
        return jnp.asarray(self.region)[jnp.argmin(jnp.sum((like(self.tiles, point) - point[None]) ** 2, axis=1))]


def _too_few(count: int, sites: int) -> str:
    remedy = f"Ask for {max(min(count - 1, sites // (2 * FEWEST_SITES)), 1)} or fewer." if count > 1 else "Add data."
    return f"A region needs {FEWEST_SITES} sites, and {sites:,} sites do not give {count} such regions. {remedy}"


def _nearest(tiles: np.ndarray, points: np.ndarray) -> NDArray[np.integer]:
    from scipy.spatial import KDTree  # slow to import

    return KDTree(tiles).query(points)[1]


def _voronoi_neighbours(tiles: np.ndarray) -> NDArray[np.bool_]:
    from scipy.spatial import Delaunay

    if tiles.shape[1] == 1:
        simplices = np.lib.stride_tricks.sliding_window_view(np.argsort(tiles[:, 0]), 2)
    else:
        simplices = Delaunay(tiles - tiles.mean(axis=0), qhull_options="QJ").simplices
    touching = np.zeros((len(tiles),) * 2, bool)
    for a, b in itertools.permutations(simplices.T, 2):
        touching[a, b] = True
    # Along the hull, tiles far apart are neighbours only outside the map. Gabriel's test leaves those pairs out.
    a, b = touching.nonzero()
    middles, radii = (tiles[a] + tiles[b]) / 2, np.linalg.norm(tiles[a] - tiles[b], axis=1) / 2
    touching[a, b] = np.linalg.norm(tiles[_nearest(tiles, middles)] - middles, axis=1) > 0.9 * radii
    return touching


def _cluster(tiles: np.ndarray, values: np.ndarray, sizes: np.ndarray, count: int) -> NDArray[np.int32]:
    """Merge the neighbours with the least |rᵢ − rⱼ| / ‖sᵢ − sⱼ‖, weighted by size as in Ward's method."""
    touching, label, sizes = _voronoi_neighbours(tiles), np.arange(len(tiles)), sizes.copy()
    means, largest = np.column_stack([values, tiles]), _LARGEST * sizes.sum() / count
    for left in range(len(tiles), count, -1):
        a, b = np.triu(touching, 1).nonzero()
        gap, joint = means[a] - means[b], sizes[a] + sizes[b]
        cost = np.abs(gap[:, 0]) / (np.linalg.norm(gap[:, 1:], axis=1) + 1e-300) * sizes[a] * sizes[b] / joint
        small = (sizes > 0) & (sizes < FEWEST_SITES)
        urgent = (small[a] | small[b]) & (small.sum() >= left - count)  # the last merges that can absorb them
        best = np.lexsort((joint, cost, joint > largest, ~urgent))[0]
        i, j = a[best], b[best]
        means[i] = (sizes[i] * means[i] + sizes[j] * means[j]) / joint[best]
        sizes[i], sizes[j], label[label == j] = joint[best], 0, i
        touching[i] = touching[:, i] = touching[i] | touching[j]
        touching[j] = touching[:, j] = False
    return np.unique(label, return_inverse=True)[1].astype(np.int32)


def _grid(sites: np.ndarray, most: int) -> NDArray[np.floating]:
    """Return the nodes nearest to the sites, on the finest square grid that gives no more than `most`."""
    middle, spacing = sites.mean(axis=0), np.ptp(sites, axis=0).max() / min(most, len(sites))
    while len(nodes := np.unique(np.round((sites - middle) / spacing), axis=0)) > min(most, len(sites) // 2):
        spacing *= 1.1
    return middle + spacing * nodes
