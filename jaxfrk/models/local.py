"""A local scale: how large the errors of kriging are near each place, beside those that the covariance expects.

With m and v the stationary mean and variance, the process is m + g (Y − m), where g²v = v + (s − 1) min(v, ceiling). So
s scales only the variance that a place has among the data around it, and not what a gap adds.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxfrk.geometry.manifolds import AbstractManifold
from jaxfrk.geometry.search import nearest
from jaxfrk.linalg.arrays import AnyArray, is_traced, namespace
from jaxfrk.linalg.static import Static, static_record

POOLS = 20  # that a place averages, at each level
_AT_ONCE = 2**15  # points, on the host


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


@static_record
class Level(Static):
    """Pools of nearby training rows.

    Attributes:
        size: The sum of the sizes of each pool's residuals, which average 1 over all rows.
        reach: The distance over which a pool's weight fades.
    """

    centres: np.ndarray
    count: np.ndarray
    size: np.ndarray
    ceiling: np.ndarray
    reach: float

    def around(self, points: Float[AnyArray, "n d"]) -> tuple[Any, Any, Any]:
        """Return the nearest pools, weights that fall to zero at the next one, and those weights faded."""
        xp, centres = namespace(points), self.centres.astype(points.dtype)
        near = nearest(centres, points, POOLS + 1)
        squares = sum((xp.take(a, near) - b[:, None]) ** 2 for a, b in zip(centres.T, points.T, strict=True))
        distance = xp.sqrt(squares / self.reach**2 + 1e-12)
        weight = 1.001 - distance / distance.max(axis=1, keepdims=True)
        return near, weight, weight * xp.exp(-(distance**2))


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
        if is_traced(coords):
            return self._at(coords)
        parts = [self._at(np.asarray(coords[at : at + _AT_ONCE])) for at in range(0, len(coords), _AT_ONCE)]
        return jax.tree.map(lambda *each: np.concatenate(each), *parts)

    def place(self, coords: Float[AnyArray, "n axes"]) -> Any:
        """Return the coordinates in which pools are near."""
        xp, axes = namespace(coords), 2 if self.manifold.spherical else coords.shape[1]
        points = xp.concatenate([self.manifold.embed(coords[:, :axes]), coords[:, axes:]], axis=1)
        steps = points - self.origin.astype(points.dtype)[None]
        return xp.sum(steps[:, None] * self.metric.astype(points.dtype)[None], axis=2)

    def features(self, points: Any, without: Iterator[tuple[np.ndarray, np.ndarray]] | None = None) -> tuple[Any, Any]:
        """Return what the slopes multiply, and the ceiling.

        For each level, `without` may give the pools and the sizes of some rows that each point must not count.
        """
        xp, logs, ceilings = namespace(points), [], []
        for level in self.levels:
            near, plain, weight = level.around(points)
            count, size, ceiling = (
                xp.sum(w * xp.take(x.astype(points.dtype), near), axis=1)
                for w, x in ((weight, level.count), (weight, level.size), (plain, level.ceiling))
            )
            if without is not None:
                pools, sizes = next(without)
                own = np.sum((near[:, None] == pools[:, :, None]) * weight[:, None], axis=2)
                count, size = count - own.sum(axis=1), np.maximum(size - np.sum(own * sizes, axis=1), 0)
            logs.append(xp.log((size + 1) / (count + 1)))
            ceilings.append(ceiling / plain.sum(axis=1))
        return xp.stack([count / (count + 1), *logs], axis=1), ceilings[0]

    def _at(self, coords: Any) -> Factors:
        (features, ceiling), xp = self.features(self.place(coords)), namespace(coords)
        return Factors(xp.exp(xp.sum(features * self.slopes.astype(features.dtype)[None], axis=1)), ceiling)
