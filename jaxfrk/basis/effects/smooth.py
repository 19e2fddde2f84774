"""A smooth function of one covariate."""

from typing import Self

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from jaxfrk.basis.abstract import AbstractBasis, Row, Shortfall, whole_row
from jaxfrk.linalg.arrays import AnyArray, matmul, namespace


class Smooth(AbstractBasis):
    """Natural cubic splines, so combined that the sum of the squared coefficients is a multiple of ∫ f″².

    An `Independent` prior is then the penalty of a smoothing spline. The straight lines, which it would leave free,
    belong to the trend. Beyond the outer knots each function is straight.

    Attributes:
        knots: From 0 at the lower of the `ends` to 1 at the upper.
        mixing: From |x − knot|³, 1 and x to the functions.
    """

    ends: Float[AnyArray, " 2"]
    knots: Float[AnyArray, " k"]
    mixing: Float[AnyArray, "k+2 k-2"]

    @classmethod
    def over(cls, values: np.ndarray, count: int) -> Self:
        """Build functions that are orthogonal to straight lines at these values, where their squares average 1 in all.

        The `count` knots lie halfway between even ones and those that share the distinct values evenly.
        """
        ends, even = np.array([values.min(), values.max()]), np.linspace(0, 1, count)
        x = (np.sort(values)[:: 1 + len(values) // 20_000] - ends[0]) / np.ptp(ends)
        knots = (even + np.quantile(np.unique(np.r_[x, 1]), even)) / 2
        natural = scipy.linalg.null_space(np.vander(knots, 2).T)
        natural = natural @ np.linalg.inv(np.linalg.cholesky(natural.T @ _powers(knots, knots)[:, :-2] @ natural)).T
        curves, lines = np.split(_powers(x, knots), [count], axis=1)
        mixing = np.r_[natural, -np.linalg.lstsq(lines, curves @ natural)[0]]
        return cls(ends, knots, mixing / np.sqrt(np.sum((_powers(x, knots) @ mixing) ** 2) / len(x)))

    @property
    def sizes(self) -> tuple[int, ...]:
        return (len(self.knots) - 2,)

    def __call__(self, point: Float[Array, " 1"]) -> Row:
        x = (point - self.ends[0]) / (self.ends[1] - self.ends[0])
        inside, knots = jnp.clip(x, 0, 1), jnp.asarray(self.knots)
        steps = inside - knots  # far beyond, the cubes would only cancel to rounding
        slopes = jnp.concatenate([3 * steps * jnp.abs(steps), 0 * x, 0 * x + 1])
        return whole_row(matmul(_powers(inside, knots)[0] + (x - inside) * slopes, self.mixing))

    def shortfall(self, point: Float[Array, " 1"]) -> Shortfall:
        return Shortfall.of(jnp.ones((), point.dtype))


def _powers(x: AnyArray, knots: AnyArray) -> AnyArray:
    xp = namespace(x, knots)
    return xp.column_stack([xp.abs(x[:, None] - knots[None]) ** 3, xp.ones_like(x), x])
