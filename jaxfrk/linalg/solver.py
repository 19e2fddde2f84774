"""What every solver offers, and the derivative rule that they share."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfrk.linalg.arrays import einsum
from jaxfrk.linalg.pattern import Pairs


class AbstractFactor(eqx.Module):
    """A factorisation P = LJL', where J is a diagonal of signs. If none exists, every result is NaN.

    L is r × w, where the width w may exceed r by a solver's padding. For a positive-definite P, J = I.
    """

    @property
    @abc.abstractmethod
    def width(self) -> int:
        """The length w of a whitened vector."""

    @abc.abstractmethod
    def log_det(self) -> Float[Array, ""]:
        """Return the log of the absolute determinant."""

    @abc.abstractmethod
    def forward(self, b: Float[Array, "r k"]) -> Float[Array, "w k"]:
        """Return y = L⁻¹b, so that y'Jy = b'P⁻¹b."""

    @abc.abstractmethod
    def signed(self, y: Float[Array, "w k"]) -> Float[Array, "w k"]:
        """Return Jy."""

    @abc.abstractmethod
    def backward(self, y: Float[Array, "w k"]) -> Float[Array, "r k"]:
        """Return L'⁻¹Jy."""

    @abc.abstractmethod
    def inverse_entries(self) -> Float[Array, " entries"]:
        """Return the entries of P⁻¹ on the pattern of P."""

    @abc.abstractmethod
    def colour(self, white: Float[Array, "r k"]) -> Float[Array, "r k"]:
        """Turn r standard normal variables into ones whose precision is a positive-definite P."""

    def solve(self, b: Float[Array, "r k"]) -> Float[Array, "r k"]:
        """Return P⁻¹b."""
        return self.backward(self.forward(b))

    def inner(self, y: Float[Array, "w k"]) -> Float[Array, "k k"]:
        """Return y'Jy."""
        return einsum("wa,wb->ab", y, self.signed(y))

    def sample(self, key: Array, draws: int) -> Float[Array, "r draws"]:
        """Draw from N(0, P⁻¹), for a positive-definite P."""
        return self.backward(jax.random.normal(key, (self.width, draws), self.log_det().dtype))


class AbstractSolver(eqx.Module):
    """Factorises the symmetric matrices of one pattern."""

    pattern: eqx.AbstractVar[Pairs]

    @abc.abstractmethod
    def factor(self, entries: Float[Array, " entries"]) -> AbstractFactor:
        """Factorise the matrix that has these entries on the pattern."""

    def blank(self, dtype: Any) -> AbstractFactor:
        """Return zeros in the shapes of a factor, to start a loop that carries one."""
        shapes = jax.eval_shape(type(self).factor, self, jax.ShapeDtypeStruct(self.pattern.rows.shape, dtype))
        return jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)


@jax.custom_jvp
def log_det_and_quadratic(
    solver: AbstractSolver, entries: Float[Array, " entries"], b: Float[Array, " r"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Return log|P| and b'P⁻¹b.

    First derivatives come from the selected inverse, not from a tape of the factorisation.
    """
    factor = solver.factor(entries)
    return factor.log_det(), factor.inner(factor.forward(b[:, None]))[0, 0]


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
    return (factor.log_det(), factor.inner(whitened)[0, 0]), (d_log_det, d_quadratic)
