"""A user's own functions."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfrk.basis.abstract import AbstractBasis, Row, Shortfall, whole_row
from jaxfrk.linalg.arrays import like


class Custom(AbstractBasis):
    """A basis from any JAX function of one point that returns `size` values. An Equinox module's floats are leaves."""

    parameters: Any
    function: Any = eqx.field(static=True)
    count: int = eqx.field(static=True)

    def __init__(self, function: Callable[[Float[Array, " d"]], Float[Array, " r"]], size: int):
        self.parameters, self.function = eqx.partition(function, eqx.is_inexact_array)
        self.count = int(size)

    @property
    def sizes(self) -> tuple[int, ...]:
        return (self.count,)

    def __call__(self, point: Float[Array, " d"]) -> Row:
        values = jnp.asarray(eqx.combine(self.parameters, self.function)(point))
        if values.shape != self.sizes:
            raise ValueError(f"The function must return {self.count} values at one point, not shape {values.shape}.")
        return whole_row(like(values, point))

    def shortfall(self, point: Float[Array, " d"]) -> Shortfall:
        self(point)  # for its check
        return Shortfall.of(like(1, point))
