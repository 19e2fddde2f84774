"""The dense Cholesky solver, for small matrices."""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxfrk.linalg.pattern import Pattern
from jaxfrk.linalg.solver import AbstractFactor, AbstractSolver


class DenseSolver(AbstractSolver):
    """Stores all r × r entries, whatever the pattern."""

    pattern: Pattern

    def factor(self, entries: Float[Array, " entries"]) -> "DenseFactor":
        pattern = self.pattern
        matrix = jnp.zeros((pattern.size, pattern.size), entries.dtype)
        matrix = matrix.at[pattern.rows, pattern.columns].set(entries).at[pattern.columns, pattern.rows].set(entries)
        return DenseFactor(pattern, jnp.linalg.cholesky(matrix))


class DenseFactor(AbstractFactor):
    """A lower-triangular Cholesky factor."""

    pattern: Pattern
    lower: Float[Array, "r r"]

    @property
    def width(self) -> int:
        return self.pattern.size

    def log_det(self) -> Float[Array, ""]:
        return 2 * jnp.sum(jnp.log(jnp.diagonal(self.lower)))

    def forward(self, b: Float[Array, "r k"]) -> Float[Array, "r k"]:
        return solve_triangular(self.lower, b, lower=True)

    def backward(self, y: Float[Array, "r k"]) -> Float[Array, "r k"]:
        return solve_triangular(self.lower, y, lower=True, trans="T")

    def inverse_entries(self) -> Float[Array, " entries"]:
        inverse = self.solve(jnp.eye(self.width, dtype=self.lower.dtype))
        return inverse[self.pattern.rows, self.pattern.columns]
