"""The index work that a basis and a prior need once, before any arithmetic."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.linalg.arrays import AnyArray
from jaxfrk.linalg.dense import DenseSolver
from jaxfrk.linalg.indexing import add_at, take
from jaxfrk.linalg.pattern import Pattern
from jaxfrk.linalg.solver import AbstractSolver
from jaxfrk.linalg.sparse import SparseSolver
from jaxfrk.priors.abstract import AbstractPrior, Terms

_DENSE_LIMIT = 1000  # functions; below this the sparse solver does not repay its longer compilation
_PLANS_KEPT = 4


class Plan(eqx.Module):
    """A solver, and the places of the prior's terms Tₜ in its pattern."""

    solver: AbstractSolver
    terms: Terms
    slots: Int[AnyArray, " term_entries"]

    @property
    def pattern(self) -> Pattern:
        """The pattern of the posterior precision."""
        return self.solver.pattern

    def add_prior(self, entries: Float[Array, " entries"], coefficients: Float[Array, " terms"]) -> Array:
        """Add Q = Σ cₜTₜ to a matrix."""
        return add_at(entries, self.slots, take(coefficients, self.terms.term) * self._weights(coefficients))

    def traces(self, covariance: Float[Array, " entries"], mean: Float[Array, " r"], count: int) -> Array:
        """Return the expectation of η'Tₜη for each of the `count` terms."""
        rows, columns = self.terms.rows, self.terms.columns
        moments = (take(covariance, self.slots) + take(mean, rows) * take(mean, columns)) * self._weights(mean)
        return add_at(jnp.zeros(count, mean.dtype), self.terms.term, jnp.where(rows == columns, moments, 2 * moments))

    def times(self, coefficients: Float[Array, "terms k"], x: Float[Array, " r"]) -> Float[Array, "r k"]:
        """Return (Σ cₜTₜ) x for each of k sets of coefficients."""
        rows, columns = self.terms.rows, self.terms.columns
        scaled = take(coefficients, self.terms.term) * self._weights(x)[:, None]
        product = add_at(jnp.zeros((len(x), scaled.shape[1]), x.dtype), rows, scaled * take(x, columns)[:, None])
        return add_at(product, columns, scaled * jnp.where(rows == columns, 0, take(x, rows))[:, None])

    def _weights(self, like: Array) -> Array:
        return jnp.asarray(self.terms.weight, like.dtype)


class Planner:
    """Builds a model's plan when it is first needed. The last few plans are kept.

    Planners of models with one structure are equal. So the plan needs no place among a model's leaves, and
    new parameter values neither plan nor trace anything again.
    """

    def __init__(self, basis: AbstractBasis, prior: AbstractPrior, solver: str):
        if basis.size != prior.size:
            raise ValueError(f"The basis has {basis.size} functions, but the prior has {prior.size} coefficients.")
        if solver not in ("auto", "dense", "sparse"):
            raise ValueError(f"Unknown solver {solver!r}. Use 'auto', 'dense' or 'sparse'.")
        self.solver = ("dense" if basis.size <= _DENSE_LIMIT else "sparse") if solver == "auto" else solver
        self._key = (basis.structure, prior.structure, self.solver)
        self.basis, self.prior = jax.tree.map(lambda _: None, (basis, prior))  # their structure alone

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Planner) and self._key == other._key

    @property
    def pattern(self) -> Pattern:
        """The part of the plan that prediction needs."""
        return _pattern(self)

    @property
    def plan(self) -> Plan:
        """The whole plan."""
        return _plan(self)


@functools.lru_cache(maxsize=_PLANS_KEPT)
def _pattern(planner: Planner) -> Pattern:
    return planner.basis.pattern()


@functools.lru_cache(maxsize=_PLANS_KEPT)
def _plan(planner: Planner) -> Plan:
    pattern, terms = planner.pattern, planner.prior.terms()
    slots = pattern.table[terms.rows, pattern.colour[terms.columns]]
    if not (np.array_equal(pattern.rows[slots], terms.rows) and np.array_equal(pattern.columns[slots], terms.columns)):
        raise ValueError("The prior couples functions that do not overlap. Build it with the shapes of the basis.")
    solver = DenseSolver(pattern) if planner.solver == "dense" else SparseSolver(pattern, *planner.basis.supports())
    return Plan(solver, terms, slots)
