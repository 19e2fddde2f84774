"""Bases that add nothing to a model."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfrk.basis.abstract import AbstractBasis, Row, Shortfall, whole_row
from jaxfrk.linalg.arrays import like


class Empty(AbstractBasis):
    """The basis of a model whose whole field is its correlated fine-scale term."""

    @property
    def sizes(self) -> tuple[int, ...]:
        return ()

    @property
    def compact(self) -> bool:
        return False

    def __call__(self, point: Float[Array, " d"]) -> Row:
        return whole_row(point[:0])

    def shortfall(self, point: Float[Array, " d"]) -> Shortfall:
        return Shortfall.of(like(1, point), 0)


class NoField(AbstractBasis):
    """The basis of a model with no field: one function that is zero everywhere, since a solver needs at least one."""

    @property
    def sizes(self) -> tuple[int, ...]:
        return (1,)

    def __call__(self, point: Float[Array, " d"]) -> Row:
        return whole_row(jnp.zeros(1, point.dtype))

    def shortfall(self, point: Float[Array, " d"]) -> Shortfall:
        return Shortfall.of(like(1, point))
