"""The dense Cholesky solver, for small matrices."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfrk.linalg.arrays import matmul
from jaxfrk.linalg.decompositions import inverse_cholesky
from jaxfrk.linalg.pattern import Pairs
from jaxfrk.linalg.solver import AbstractFactor, AbstractSolver


class DenseSolver(AbstractSolver):
    """For positive-definite matrices. Stores all r × r entries, whatever the pattern."""

    pattern: Pairs

    def factor(self, entries: Float[Array, " entries"]) -> "DenseFactor":
        return DenseFactor(self.pattern, inverse_cholesky(self.pattern.matrix(entries)))


class DenseFactor(AbstractFactor):
    """The inverse L⁻¹ of the Cholesky factor."""

    pattern: Pairs
    inverse: Float[Array, "r r"]

    @property
    def width(self) -> int:
        return self.pattern.size

    def log_det(self) -> Float[Array, ""]:
        return -2 * jnp.sum(jnp.log(jnp.diagonal(self.inverse)))

    def forward(self, b: Float[Array, "r k"]) -> Float[Array, "r k"]:
        return matmul(self.inverse, b)

    def signed(self, y: Float[Array, "r k"]) -> Float[Array, "r k"]:
        return y

    def backward(self, y: Float[Array, "r k"]) -> Float[Array, "r k"]:
        return matmul(self.inverse.T, y)

    def colour(self, white: Float[Array, "r k"]) -> Float[Array, "r k"]:
        return self.backward(white)

    def inverse_entries(self) -> Float[Array, " entries"]:
        return matmul(self.inverse.T, self.inverse)[self.pattern.rows, self.pattern.columns]
