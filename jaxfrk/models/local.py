"""A local scale: how large the errors of kriging are near each place, beside those that the covariance expects.

With m and v the stationary mean and variance, the process is m + g (Y − m), where g²v = v + (s − 1) min(v, ceiling). So
s scales only the variance that a place has among the data around it, and not what a gap adds.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfrk.geometry.manifolds import AbstractManifold
from jaxfrk.geometry.search import FEWEST_POINTS, Tree
from jaxfrk.linalg.arrays import AnyArray, is_traced, is_tracing, ladder, namespace, product, take
from jaxfrk.linalg.loops import Loop
from jaxfrk.linalg.static import Static, static_record

POOLS = 20  # that a place averages, at each level
_MOST_SHARED = 2**17  # sites
_AT_ONCE = 128  # points, on a CPU


class Factors(NamedTuple):
    """s at some points, and the most of their variances that it applies to."""

    factor: Float[AnyArray, " n"]
    ceiling: Float[AnyArray, " n"]

    def gain(self, variance: Float[AnyArray, " n"]) -> Any:
        """Return g², given v."""
        xp = namespace(self, variance)
        return 1 + (self.factor - 1) * self.ceiling / xp.maximum(variance, self.ceiling)

    def reweighted(self, weight: Any, mean: Any, variance: Any) -> tuple[Any, Any]:
        """Write weight × the process as other weights × Y, plus an offset."""
        scaled = weight * self.gain(variance) ** 0.5
        return scaled, (weight - scaled) * mean


class Weighed(NamedTuple):
    """The weighted sums over the pools around each point, their average ceiling, and the weights."""

    count: Float[AnyArray, " n"]  # type: ignore[assignment]
    size: Float[AnyArray, " n"]
    ceiling: Float[AnyArray, " n"]
    weights: Float[AnyArray, "n pools"]


@static_record
class Level(Static):
    """Pools of nearby training rows.

    Attributes:
        size: The sum of the sizes of each pool's residuals, which average 1 over all rows.
        reach: The distance over which a pool's weight fades.
        grain: The side of the cells of a grid, whose points all use the pools nearest to its middle; or 0 for none.
    """

    centres: np.ndarray
    count: np.ndarray
    size: np.ndarray
    ceiling: np.ndarray
    reach: float
    grain: float = 0.0

    def nearest_pools(self, points: Float[AnyArray, "n d"]) -> Int[AnyArray, "n pools"]:
        """Return the pools that each point averages, and one more."""
        if self._is_for_the_host(points):
            from scipy.spatial import KDTree  # slow to import

            return KDTree(self.centres).query(points, POOLS + 1)[1]
        tree = self._tree(points.dtype) if is_tracing(points) else _kept_tree(self, points.dtype)
        if not self.grain:
            return tree.nearest(points, POOLS + 1).indices
        nearest, cell = tree.nearest_to_cells(points, self.grain, POOLS + 1)
        return nearest.indices[cell]

    def weighed(self, points: Float[AnyArray, "n d"], pools: Int[AnyArray, "n pools"]) -> Weighed:
        """Average some pools at each point, with weights that fall to zero at the farthest."""
        table = np.column_stack([self.centres, self.count, self.size, self.ceiling]).astype(points.dtype)
        if self._is_for_the_host(points):
            return _weighed(table, self.reach, points, pools)
        shared = np.pad(table, [(0, self._padding), (0, 0)]), np.asarray(self.reach, points.dtype)
        return _weigh(shared, (points, pools), _AT_ONCE)[1]

    def _is_for_the_host(self, points: AnyArray) -> bool:
        """The pools of few rows cost less than a program does, and a batch of small fits may have many such scales."""
        return not self.grain and self.count.sum() <= FEWEST_POINTS and not is_tracing(points)

    def _tree(self, dtype: np.dtype) -> Tree:
        centres = np.pad(self.centres.astype(dtype), [(0, self._padding), (0, 0)])
        return Tree.of(centres, np.int32(len(self.centres)))

    @property
    def _padding(self) -> int:
        """The pools to add so that all levels, and the sites unless they are many, share their compiled searches."""
        return ladder(max(min(self.count.sum(), _MOST_SHARED), len(self.count)), FEWEST_POINTS) - len(self.count)


@functools.lru_cache(3)
def _kept_tree(level: Level, dtype: np.dtype) -> Tree:
    """Keep the trees of the last scale on the host, since a fit, its summary and its predictions all search them."""
    return jax.device_get(level._tree(dtype))


@Loop
def _weigh(table: Array, reach: Array, items: tuple[Array, Array]) -> tuple[None, Weighed]:
    return None, _weighed(table, reach, *items)


def _weighed(table: AnyArray, reach: Any, points: AnyArray, pools: AnyArray) -> Weighed:
    xp = namespace(table)
    *centres, count, size, ceiling = ((np.take if xp is np else take)(x, xp.maximum(pools, 0)) for x in table.T)
    squares = sum((centre - axis[:, None]) ** 2 for centre, axis in zip(centres, points.T, strict=True))
    distance = xp.sqrt(squares / reach**2 + 1e-12)
    plain = 1.001 - distance / distance.max(axis=1, keepdims=True)
    faded = plain * xp.exp(-(distance**2))
    sums = (xp.sum(weight * values, axis=1) for weight, values in ((faded, count), (faded, size), (plain, ceiling)))
    return Weighed(next(sums), next(sums), next(sums) / plain.sum(axis=1), faded)


@static_record
class LocalScale(Static):
    """log s is linear in the logs of the mean size of the residuals, at each level from fine to coarse.

    Attributes:
        metric: Maps the embedded coordinates, less `origin`, to those in which pools are near.
        slopes: An intercept, and one for each level.
    """

    manifold: AbstractManifold
    origin: np.ndarray
    metric: np.ndarray
    levels: tuple[Level, ...]
    slopes: np.ndarray

    def __call__(self, coords: Float[AnyArray, "n axes"]) -> Factors:
        """Evaluate it. It tends to 1 away from the data."""
        coords = coords if is_traced(coords) else np.asarray(coords)
        features, ceiling = self.features(self.place(coords))
        return Factors(namespace(features).exp(product(features, self.slopes.astype(features.dtype))), ceiling)

    def place(self, coords: Float[AnyArray, "n axes"]) -> Any:
        """Return the coordinates in which pools are near."""
        xp, axes = namespace(coords), 2 if self.manifold.spherical else coords.shape[1]
        points = xp.concatenate([self.manifold.embed(coords[:, :axes]), coords[:, axes:]], axis=1)
        steps = points - self.origin.astype(points.dtype)[None]
        return product(steps, self.metric.T.astype(points.dtype))

    def features(self, points: Any, without: Iterator[tuple[np.ndarray, np.ndarray]] | None = None) -> tuple[Any, Any]:
        """Return what the slopes multiply, and the ceiling.

        For each level, `without` may give the pools and the sizes of some rows that each point must not count.
        """
        logs, ceilings = [], []
        for level in self.levels:
            count, size, ceiling, weights = level.weighed(points, near := level.nearest_pools(points))
            if without is not None:
                pools, sizes = next(without)
                own = np.sum((near[:, None] == pools[:, :, None]) * weights[:, None], axis=2)
                count, size = count - own.sum(axis=1), np.maximum(size - np.sum(own * sizes, axis=1), 0)
            logs.append(namespace(size).log((size + 1) / (count + 1)))
            ceilings.append(ceiling)
        return namespace(logs).stack([count / (count + 1), *logs], axis=1), ceilings[0]
