"""What every solver offers, and the derivative rule that they share."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfrk.linalg.pattern import Pattern
from jaxfrk.linalg.products import einsum


class AbstractFactor(eqx.Module):
    """A factorisation P = LL'. If P is not positive definite, every result is NaN.

    L is r × w, where the width w may exceed r by a solver's padding.
    """

    @property
    @abc.abstractmethod
    def width(self) -> int:
        """The length w of a whitened vector."""

    @abc.abstractmethod
    def log_det(self) -> Float[Array, ""]:
        """Return log|P|."""

    @abc.abstractmethod
    def forward(self, b: Float[Array, "r k"]) -> Float[Array, "w k"]:
        """Return y = L⁻¹b, so that y'y = b'P⁻¹b."""

    @abc.abstractmethod
    def backward(self, y: Float[Array, "w k"]) -> Float[Array, "r k"]:
        """Return L'⁻¹y."""

    @abc.abstractmethod
    def inverse_entries(self) -> Float[Array, " entries"]:
        """Return the entries of P⁻¹ on the pattern of P."""

    def solve(self, b: Float[Array, "r k"]) -> Float[Array, "r k"]:
        """Return P⁻¹b."""
        return self.backward(self.forward(b))

    def sample(self, key: Array, draws: int) -> Float[Array, "r draws"]:
        """Draw from N(0, P⁻¹)."""
        return self.backward(jax.random.normal(key, (self.width, draws), self.log_det().dtype))


class AbstractSolver(eqx.Module):
    """Factorises the symmetric positive-definite matrices of one pattern."""

    pattern: eqx.AbstractVar[Pattern]

    @abc.abstractmethod
    def factor(self, entries: Float[Array, " entries"]) -> AbstractFactor:
        """Factorise the matrix that has these entries on the pattern."""


@jax.custom_jvp
def log_det_and_quadratic(
    solver: AbstractSolver, entries: Float[Array, " entries"], b: Float[Array, " r"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Return log|P| and b'P⁻¹b.

    First derivatives come from the selected inverse, not from a tape of the factorisation.
    """
    factor = solver.factor(entries)
    return factor.log_det(), jnp.sum(factor.forward(b[:, None]) ** 2)


@log_det_and_quadratic.defjvp
def _log_det_and_quadratic_jvp(
    primals: tuple[AbstractSolver, Array, Array], tangents: tuple[AbstractSolver, Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    solver, entries, b = primals
    _, d_entries, d_b = tangents
    factor = solver.factor(entries)
    whitened = factor.forward(b[:, None])
    x = factor.backward(whitened)[:, 0]
    d_log_det = solver.pattern.trace(factor.inverse_entries(), d_entries)
    d_quadratic = 2 * einsum("r,r", x, d_b) - solver.pattern.trace(solver.pattern.outer(x), d_entries)
    return (factor.log_det(), jnp.sum(whitened**2)), (d_log_det, d_quadratic)
