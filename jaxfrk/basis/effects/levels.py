"""One function for each level of a factor."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.basis.abstract import AbstractBasis, Row, Shortfall
from jaxfrk.linalg.pattern import Pattern


class Levels(AbstractBasis):
    """Each function is 1 where the coordinate is its number.

    A larger number is a new level, whose variance no function carries. A negative number has no effect at all.
    """

    count: int = eqx.field(static=True)

    @property
    def sizes(self) -> tuple[int, ...]:
        return (self.count,)

    @property
    def width(self) -> int:
        return 1

    def __call__(self, point: Float[Array, " 1"]) -> Row:
        index = jnp.clip(point, 0, self.count - 1).astype(jnp.int32)
        return index, (index.astype(point.dtype) == point).astype(point.dtype)

    def shortfall(self, point: Float[Array, " 1"]) -> Shortfall:
        return Shortfall.of(jnp.where(point[0] < 0, 1, self(point)[1][0]))

    def pattern(self) -> Pattern:
        return Pattern(np.arange(self.count), np.arange(self.count), self.count)
