"""A smooth function of two covariates."""

from typing import Any, Self

import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from jaxfrk.basis.abstract import AbstractBasis, Row, Shortfall, whole_row
from jaxfrk.geometry.sites import evenly_chosen
from jaxfrk.linalg.arrays import AnyArray, namespace, product

_MOST_VALUES = 2000  # that place the knots


class Sheet(AbstractBasis):
    """Thin-plate splines, so combined that the sum of the squared coefficients is a multiple of the bending energy.

    Each covariate is first divided by its standard deviation. The planes, which do not bend, belong to the trend.

    Attributes:
        knots: In the units of `scales`, from the `origin`.
        mixing: From r² log r around each knot, 1 and the two covariates, to the functions.
    """

    origin: Float[AnyArray, " 2"]
    scales: Float[AnyArray, " 2"]
    knots: Float[AnyArray, "k 2"]
    mixing: Float[AnyArray, "k+3 k-3"]

    @classmethod
    def over(cls, covariates: np.ndarray, count: int) -> Self:
        """Build functions on up to `count` knots, which are orthogonal to planes at these values of the covariates.

        There their squares average 1 in all.
        """
        origin, scales = covariates.mean(axis=0), covariates.std(axis=0)
        points = (evenly_chosen(np.unique(covariates, axis=0), _MOST_VALUES) - origin) / scales
        knots = _far_apart(points, max(count, 4))
        radial, planes = np.split(_columns(knots, knots), [len(knots)], axis=1)
        bending = scipy.linalg.null_space(planes.T)
        energies, shapes = np.linalg.eigh(bending.T @ radial @ bending)
        mixing = bending @ shapes / np.sqrt(np.maximum(energies, 1e-12 * energies[-1]))
        radial, planes = np.split(_columns(points, knots), [len(knots)], axis=1)
        mixing = np.concatenate([mixing, -np.linalg.lstsq(planes, radial @ mixing)[0]])
        return cls(
            origin, scales, knots, mixing * len(points) ** 0.5 / np.linalg.norm(_columns(points, knots) @ mixing)
        )

    @property
    def sizes(self) -> tuple[int, ...]:
        return (self.mixing.shape[1],)

    def __call__(self, point: Float[Array, " 2"]) -> Row:
        return whole_row(product(_columns(((point - self.origin) / self.scales)[None], self.knots)[0], self.mixing))

    def shortfall(self, point: Float[Array, " 2"]) -> Shortfall:
        return Shortfall.of(namespace(point).ones((), point.dtype))


def _far_apart(points: np.ndarray, count: int) -> np.ndarray:
    """Choose points, each as far as can be from those before it."""
    chosen, distances = [int(np.argmin(np.sum(points**2, axis=1)))], np.full(len(points), np.inf)
    while len(chosen) < min(count, len(points)):
        distances = np.minimum(distances, np.sum((points - points[chosen[-1]]) ** 2, axis=1))
        chosen.append(int(np.argmax(distances)))
    return points[chosen]


def _columns(points: Any, knots: Any) -> Any:
    xp = namespace(points, knots)
    squares = xp.sum((points[:, None] - knots[None]) ** 2, axis=2)
    radial = squares * xp.log(xp.where(squares > 0, squares, 1)) / 2
    return xp.column_stack([radial, xp.ones_like(points[:, 0]), points])
