"""A straight line for each level of a factor."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.basis.abstract import AbstractBasis, Row, Shortfall
from jaxfrk.basis.effects.levels import Levels
from jaxfrk.linalg.arrays import AnyArray, like
from jaxfrk.linalg.pattern import Pattern


class Slopes(AbstractBasis):
    """The `levels`, and a copy of them times each covariate. A point holds the number of its level, and the covariates.

    Attributes:
        origins: What is taken from each covariate.
        intercept: Whether the plain levels come first, or are left out.
    """

    levels: Levels
    origins: Float[AnyArray, " covariates"]
    intercept: bool = eqx.field(static=True)

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.levels.sizes * self.width

    @property
    def width(self) -> int:
        return self.intercept + len(self.origins)

    def __call__(self, point: Float[Array, " 1+covariates"]) -> Row:
        index, value = self.levels(point[:1])
        return index + self.levels.count * np.arange(self.width, dtype=np.int32), value * self._factors(point)

    def shortfall(self, point: Float[Array, " 1+covariates"]) -> Shortfall:
        variance, coverage = self.levels.shortfall(point[:1])
        return Shortfall(variance * self._factors(point) ** 2, coverage)

    def pattern(self) -> Pattern:
        rows, columns = (
            self.levels.count * x[:, None] + np.arange(self.levels.count) for x in np.triu_indices(self.width)
        )
        return Pattern.of(rows.ravel(), columns.ravel(), self.size)

    def _factors(self, point: Array) -> Array:
        return jnp.pad(point[1:] - like(self.origins, point), (int(self.intercept), 0), constant_values=1)
