"""The dense Cholesky solver, for small matrices."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfrk.linalg.decompositions import inverse_cholesky
from jaxfrk.linalg.pattern import Pattern
from jaxfrk.linalg.products import matmul
from jaxfrk.linalg.solver import AbstractFactor, AbstractSolver


class DenseSolver(AbstractSolver):
    """Stores all r × r entries, whatever the pattern."""

    pattern: Pattern

    def factor(self, entries: Float[Array, " entries"]) -> "DenseFactor":
        pattern = self.pattern
        matrix = jnp.zeros((pattern.size, pattern.size), entries.dtype)
        matrix = matrix.at[pattern.rows, pattern.columns].set(entries).at[pattern.columns, pattern.rows].set(entries)
        return DenseFactor(pattern, inverse_cholesky(matrix))


class DenseFactor(AbstractFactor):
    """The inverse L⁻¹ of the Cholesky factor."""

    pattern: Pattern
    inverse: Float[Array, "r r"]

    @property
    def width(self) -> int:
        return self.pattern.size

    def log_det(self) -> Float[Array, ""]:
        return -2 * jnp.sum(jnp.log(jnp.diagonal(self.inverse)))

    def forward(self, b: Float[Array, "r k"]) -> Float[Array, "r k"]:
        return matmul(self.inverse, b)

    def backward(self, y: Float[Array, "r k"]) -> Float[Array, "r k"]:
        return matmul(self.inverse.T, y)

    def inverse_entries(self) -> Float[Array, " entries"]:
        return matmul(self.inverse.T, self.inverse)[self.pattern.rows, self.pattern.columns]
