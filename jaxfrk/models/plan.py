"""The index tables that the arithmetic needs."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfrk.linalg.arrays import AnyArray
from jaxfrk.linalg.indexing import add_at, take
from jaxfrk.linalg.pattern import Pattern
from jaxfrk.linalg.products import matmul
from jaxfrk.linalg.solver import AbstractFactor, AbstractSolver, log_det_and_quadratic
from jaxfrk.models.data import Data, Working
from jaxfrk.models.links import Links
from jaxfrk.priors.abstract import AbstractPrior, Terms


class PlacedTerms(eqx.Module):
    """The prior's terms Tₜ, and the places of their entries in some pattern."""

    terms: Terms
    slots: Int[AnyArray, " term_entries"]

    def add_to(self, entries: Float[Array, " entries"], coefficients: Float[Array, " terms"]) -> Array:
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


class FactoredPrior(NamedTuple):
    """Q at one point: its factor and tr(Q⁻¹Tₜ), or None for both if the prior has closed forms."""

    prior: AbstractPrior
    factor: AbstractFactor | None
    traces: Float[Array, " terms"] | None

    def log_det(self, prior: AbstractPrior) -> Float[Array, ""]:
        """Return log|Q|. At this point, its value and first derivative are exact."""
        if self.factor is None or self.traces is None:
            return prior.log_det()
        return self.factor.log_det() + matmul(self.traces, prior.coefficients() - self.prior.coefficients())

    def whiten(self, v: Float[Array, "r k"]) -> Float[Array, "w k"]:
        """Return a u with u'u = v'Q⁻¹v."""
        return self.prior.whiten(v) if self.factor is None else self.factor.forward(v)


class Plan(eqx.Module):
    """A solver, whose entries are the overlaps of the basis, other pairs of the prior, and any links, in that order.

    Attributes:
        pattern: The overlaps.
        alone: For a prior without closed forms, a solver for Q and the places of the terms in it.
    """

    solver: AbstractSolver
    pattern: Pattern
    prior: PlacedTerms
    alone: tuple[AbstractSolver, PlacedTerms] | None
    links: Links | None

    def for_data(self, data: Data) -> "Plan":
        """Give the links the weights of working data."""
        if self.links is None or not isinstance(data, Working):
            return self
        return dataclasses.replace(self, links=self.links.reweighted(jnp.asarray(data.slopes)))

    def system(self, gram: Array, links: Array, coefficients: Float[Array, " terms"]) -> Float[Array, " all_entries"]:
        """Return the entries of the matrix to factorise, given those of the points and the footprints."""
        between = jnp.zeros(len(self.solver.pattern.rows) - len(gram) - len(links), gram.dtype)
        return self.prior.add_to(jnp.concatenate([gram, between, links]), coefficients)

    def prior_log_det(self, prior: AbstractPrior) -> Float[Array, ""]:
        """Return log|Q|."""
        if self.alone is None:
            return prior.log_det()
        entries = _precision(*self.alone, prior.coefficients())
        return log_det_and_quadratic(self.alone[0], entries, jnp.zeros(prior.size, entries.dtype))[0]

    def prior_factor(self, prior: AbstractPrior) -> AbstractFactor:
        """Factorise the Q of a prior without closed forms."""
        assert self.alone is not None
        return self.alone[0].factor(_precision(*self.alone, prior.coefficients()))

    def factor_prior(self, prior: AbstractPrior) -> FactoredPrior:
        """Factorise Q once for several uses."""
        if self.alone is None:
            return FactoredPrior(prior, None, None)
        placed, coefficients, factor = self.alone[1], prior.coefficients(), self.prior_factor(prior)
        zeros = jnp.zeros(prior.size, coefficients.dtype)
        return FactoredPrior(prior, factor, placed.traces(factor.inverse_entries(), zeros, len(coefficients)))


def _precision(solver: AbstractSolver, placed: PlacedTerms, coefficients: Array) -> Array:
    return placed.add_to(jnp.zeros(solver.pattern.rows.shape, coefficients.dtype), coefficients)
