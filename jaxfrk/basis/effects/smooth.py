"""A smooth function of one covariate."""

from typing import Self

import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from jaxfrk.basis.abstract import AbstractBasis, Row, Shortfall, whole_row
from jaxfrk.linalg.arrays import AnyArray, namespace

_MOST_VALUES = 20_000  # that place the knots
_BULK = 0.05, 0.95  # the quantiles between which the functions are scaled
_NEAREST = 1e-9  # two knots, as a share of the range


class Smooth(AbstractBasis):
    """Natural cubic splines, so combined that the sum of the squared coefficients is a multiple of ∫ h³ f″².

    h is the gap between the knots around each place. So under an `Independent` prior the curve bends as easily from
    one knot to the next where the data are dense as where they are sparse. With even knots that is a smoothing spline.
    The straight lines, which it would leave free, belong to the trend. Beyond the outer knots the curve is straight.

    Attributes:
        ends: The least and the largest value of the covariate.
        knots: From 0 at the lower of the `ends` to 1 at the upper.
        values: Those of the functions at the knots.
        curvatures: Their second derivatives there.
    """

    ends: Float[AnyArray, " 2"]
    knots: Float[AnyArray, " k"]
    values: Float[AnyArray, "k k-2"]
    curvatures: Float[AnyArray, "k k-2"]

    @classmethod
    def over(cls, covariate: np.ndarray, count: int) -> Self:
        """Build functions on up to `count` knots that are orthogonal to straight lines at these values of a covariate.

        Over the bulk of the values, their squares average 1 in all.
        """
        ends = np.array([covariate.min(), covariate.max()])
        x = (np.sort(covariate) - ends[0]) / np.ptp(ends)
        knots, x = _knots(np.unique(x), count), x[:: 1 + len(x) // _MOST_VALUES]
        gaps, weights = np.diff(knots), np.diff(knots) ** 4
        root = scipy.linalg.cholesky(_tridiagonal(weights))
        curvatures = scipy.linalg.solve_triangular(root, np.eye(len(root)))
        slopes = np.cumsum(np.pad(_tridiagonal(gaps) @ curvatures, [(1, 0), (0, 0)]), axis=0)
        values = np.cumsum(np.pad(gaps[:, None] * slopes, [(1, 0), (0, 0)]), axis=0)
        curvatures = np.pad(curvatures, [(1, 1), (0, 0)])

        at_data, lines = _spline(x, knots, values, curvatures), np.vander(x, 2)
        bulk = (x >= np.quantile(x, _BULK[0], method="lower")) & (x <= np.quantile(x, _BULK[1], method="higher"))
        bulk |= len(np.unique(x[bulk])) < 3
        bends = at_data[bulk] - lines[bulk] @ np.linalg.lstsq(lines[bulk], at_data[bulk])[0]
        size = np.sqrt(np.sum(bends**2) / bulk.sum())
        values = values - np.vander(knots, 2) @ np.linalg.lstsq(lines, at_data)[0]
        return cls(ends, knots, values / size, curvatures / size)

    @property
    def sizes(self) -> tuple[int, ...]:
        return (len(self.knots) - 2,)

    def __call__(self, point: Float[Array, " 1"]) -> Row:
        x = (point - self.ends[0]) / (self.ends[1] - self.ends[0])
        return whole_row(_spline(x, self.knots, self.values, self.curvatures)[0])

    def shortfall(self, point: Float[Array, " 1"]) -> Shortfall:
        return Shortfall.of(namespace(point).ones((), point.dtype))


def _knots(distinct: np.ndarray, count: int) -> np.ndarray:
    """Choose among ascending values. The density of the knots is the square root of that of the values.

    So a skewed covariate has most knots where most of it is, and still some in its tail.
    """
    if len(distinct) > count:
        progress = np.r_[0, np.sqrt(np.diff(distinct)).cumsum()]
        for number in range(count, 4 * count):  # those that fall in one wide gap merge
            places = np.interp(np.linspace(0, progress[-1], number), progress, np.arange(len(distinct)))
            if len(chosen := np.unique(places.round().astype(int))) >= count:
                break
        distinct = distinct[chosen[np.linspace(0, len(chosen) - 1, min(count, len(chosen))).round().astype(int)]]
    inner = distinct[1:-1][(np.diff(distinct)[:-1] > _NEAREST) & (distinct[1:-1] < 1 - _NEAREST)]
    return np.r_[0, inner if len(inner) else 0.5, 1]


def _tridiagonal(weights: np.ndarray) -> np.ndarray:
    """Return the integrals of the products of the inner knots' hat functions, where each gap has a total weight."""
    return np.diag(weights[:-1] + weights[1:]) / 3 + (np.diag(weights[1:-1], 1) + np.diag(weights[1:-1], -1)) / 6


def _spline(x: AnyArray, knots: AnyArray, values: AnyArray, curvatures: AnyArray) -> Float[AnyArray, "n functions"]:
    """Evaluate cubic splines from their values and curvatures at the knots, and their tangents beyond."""
    xp = namespace(x, knots, values, curvatures)
    knots, values, curvatures = map(xp.asarray, (knots, values, curvatures))
    left = xp.sum(x[:, None] >= knots[None, 1:-1], axis=1)
    gap = (knots[left + 1] - knots[left])[:, None]
    share = (x - knots[left])[:, None] / gap

    def bend(share: AnyArray) -> AnyArray:
        inside = xp.clip(share, 0, 1)
        return (inside**3 - inside + (share - inside) * (3 * inside**2 - 1)) * gap**2 / 6

    line = values[left] + share * (values[left + 1] - values[left])
    return line + bend(1 - share) * curvatures[left] + bend(share) * curvatures[left + 1]
