"""Empirical semivariograms."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxfrk.geometry.manifolds import AbstractManifold
from jaxfrk.geometry.sites import label_sites, neighbours

_MOST_PAIRS = 2_000_000
_PROBES = 200
_NEAR_NEIGHBOURS, _NEAR_LAGS = 12, 4
_LEAST_INTERCEPT = 0.01  # of the semivariance at the first lag


class Lags(NamedTuple):
    """The mean distance, the semivariance and the number of pairs in each lag that has any."""

    distance: NDArray[np.floating]
    semivariance: NDArray[np.floating]
    pairs: NDArray[np.integer]


class Cone(NamedTuple):
    """The directions within an angle, in radians, of a unit vector or of its opposite."""

    axis: NDArray[np.floating]
    angle: float

    def holds(self, steps: np.ndarray) -> NDArray[np.bool_]:
        """Mark the steps that point in those directions."""
        return np.abs(steps @ self.axis) >= np.cos(self.angle) * np.linalg.norm(steps, axis=1) * (1 - 1e-9)


def semivariance(
    points: np.ndarray,
    values: np.ndarray,
    manifold: AbstractManifold,
    cutoff: float,
    lags: int,
    robust: bool = True,
    cone: Cone | None = None,
) -> Lags:
    """Bin the `near_pairs`, or those in a `cone`. The robust estimator is that of Cressie and Hawkins (1980)."""
    i, j, distance = near_pairs(points, values, manifold, cutoff)
    kept = (
        slice(None) if cone is None else cone.holds(steps_between(points[i], points[j], distance, manifold.spherical))
    )
    return binned(distance[kept], np.abs(values[i] - values[j])[kept], cutoff, lags, robust)


def steps_between(first: np.ndarray, second: np.ndarray, distance: np.ndarray, spherical: bool) -> np.ndarray:
    """Return the step from each point to its partner. On the sphere that is a distance east and one north."""
    steps = second - first
    if not spherical:
        return steps
    steps[:, 0] = ((steps[:, 0] + 180) % 360 - 180) * np.cos(np.radians(first[:, 1] + steps[:, 1] / 2))
    return steps * (distance / (np.linalg.norm(steps, axis=1) + 1e-300))[:, None]


def near_pairs(
    points: np.ndarray, values: np.ndarray, manifold: AbstractManifold, cutoff: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the pairs within a cutoff and their distances, of a fixed sample of the points if they are very many."""
    from scipy.spatial import KDTree  # slow to import

    order = np.lexsort((values, *points.T))[np.random.default_rng(0).permutation(len(points))]
    embedded, reach = manifold.embed(points[order]), float(manifold.chord(cutoff))
    pairs = len(points) * KDTree(embedded).query_ball_point(embedded[:_PROBES], reach, return_length=True).mean() / 2
    kept = int(len(points) * np.sqrt(min(_MOST_PAIRS / pairs, 1)))
    i, j = order[KDTree(embedded[:kept]).query_pairs(reach, output_type="ndarray").T]
    near = (distance := manifold.distance(points[i], points[j])) <= cutoff
    return i[near], j[near], distance[near]


def binned(distance: np.ndarray, difference: np.ndarray, cutoff: float, lags: int, robust: bool) -> Lags:
    """Average the absolute differences of pairs in equal bins."""
    lag = np.unique(np.minimum(distance / cutoff * lags, lags - 1).astype(int), return_inverse=True)[1]
    count = np.bincount(lag)
    if robust:
        square = (np.bincount(lag, np.sqrt(difference)) / count) ** 4 / (0.457 + 0.494 / count)
    else:
        square = np.bincount(lag, difference**2) / count
    return Lags(np.bincount(lag, distance) / count, square / 2, count)


def intercept(points: np.ndarray, values: np.ndarray, manifold: AbstractManifold) -> float:
    """Extend a line through the robust semivariances of near neighbours to distance zero. The result is positive."""
    sites = points[label_sites(points)[0]]
    cutoff = 1.001 * np.median(neighbours(sites, manifold, _NEAR_NEIGHBOURS)[1][:, -1])
    distance, found, pairs = semivariance(points, values, manifold, cutoff, _NEAR_LAGS)
    slope, value = np.polyfit(distance / cutoff, found, 1, w=np.sqrt(pairs)) if len(pairs) > 1 else (0, 0)
    return float(max(value, _LEAST_INTERCEPT * found[0]) if slope > 0 else np.average(found, weights=pairs))
