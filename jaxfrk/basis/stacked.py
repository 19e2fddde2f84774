"""One copy of a basis for each of several variables."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.basis.abstract import AbstractBasis, Row, Shortfall
from jaxfrk.geometry.boxes import Boxes
from jaxfrk.geometry.manifolds import AbstractManifold, Extended
from jaxfrk.linalg.pattern import Pattern


class Stacked(AbstractBasis):
    """A copy of one basis for each of several variables.

    A point's last coordinate is the number of its variable, and only that variable's copy is non-zero there.
    """

    space: AbstractBasis
    variables: int = eqx.field(static=True)

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.space.sizes * self.variables

    @property
    def width(self) -> int:
        return self.space.width

    @property
    def compact(self) -> bool:
        return self.space.compact

    @property
    def manifold(self) -> AbstractManifold:
        return Extended(self.space.manifold, None)

    def __call__(self, point: Float[Array, " d+1"]) -> Row:
        index, value = self.space(point[:-1])
        return index + self.space.size * jnp.clip(point[-1], 0, self.variables - 1).astype(index.dtype), value

    def shortfall(self, point: Float[Array, " d+1"]) -> Shortfall:
        variance, coverage = self.space.shortfall(point[:-1])
        own = jnp.arange(self.variables, dtype=point.dtype) == point[-1]
        return Shortfall(jnp.where(own[:, None], variance[None], 0).ravel(), coverage)

    def supports(self) -> Boxes:
        lower, upper = (np.tile(box, (self.variables, 1)) for box in self.space.supports())
        return lower, upper

    def pattern(self) -> Pattern:
        own, starts = self.space.pattern(), self.space.size * np.arange(self.variables)[:, None]
        return Pattern((starts + own.rows).ravel(), (starts + own.columns).ravel(), self.size)
