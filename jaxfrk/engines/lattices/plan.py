"""The index tables that the arithmetic needs, which are built once for a basis, a prior and any footprints."""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.engines.lattices.links import Links
from jaxfrk.linalg.arrays import AnyArray, add_at, matmul, take
from jaxfrk.linalg.dense import DenseSolver
from jaxfrk.linalg.pattern import Pairs, Pattern
from jaxfrk.linalg.solver import AbstractFactor, AbstractSolver, log_det_and_quadratic
from jaxfrk.linalg.sparse import SparseSolver
from jaxfrk.models.data import Data, Working
from jaxfrk.models.footprints import Footprints
from jaxfrk.priors.abstract import AbstractPrior, Terms

DENSE_LIMIT = 1000  # variables; below this the sparse solver does not repay its longer compilation
_PLANS_KEPT = 4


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


class Planner:
    """Builds a model's plan when it is first needed. The last few plans are kept.

    Planners of models with one structure are equal. So the plan needs no place among a model's leaves, and
    new parameter values neither plan nor trace anything again.
    """

    def __init__(self, basis: AbstractBasis, prior: AbstractPrior, solver: str, footprints: Footprints | None = None):
        if basis.size != prior.size:
            raise ValueError(f"The basis has {basis.size} functions, but the prior has {prior.size} coefficients.")
        if solver not in ("auto", "dense", "sparse"):
            raise ValueError(f"Unknown solver {solver!r}. Use 'auto', 'dense' or 'sparse'.")
        if footprints is not None and footprints.boxes.shape[1] != basis.size + footprints.count:
            raise ValueError("The footprints were prepared for another basis. Call `Footprints.over` with this one.")
        sparse = basis.size > DENSE_LIMIT and basis.compact and prior.sparse
        self.solver = ("sparse" if sparse else "dense") if solver == "auto" else solver
        self.footprints = footprints
        self._key = (jax.tree.structure((basis, prior)), self.solver, footprints)
        self.basis, self.prior = jax.tree.map(lambda leaf: np.ones(np.shape(leaf)), (basis, prior))  # no tracer

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Planner) and self._key == other._key

    @property
    def pattern(self) -> Pattern:
        """The part of the plan that prediction at points needs."""
        return _pattern(Planner(self.basis, self.prior, self.solver))

    @property
    def plan(self) -> Plan:
        """The whole plan."""
        return _plan(self)

    @property
    def overlap_solver(self) -> AbstractSolver | None:
        """A solver for the footprints' D alone."""
        if self.footprints is None or (links := self.plan.links) is None:
            return None
        return _solver(links.overlaps, self.footprints.boxes[:, self.basis.size :], links.overlaps.size > DENSE_LIMIT)


@functools.lru_cache(maxsize=_PLANS_KEPT)
def _pattern(planner: Planner) -> Pattern:
    return planner.basis.pattern()


@functools.lru_cache(maxsize=_PLANS_KEPT)
def _plan(planner: Planner) -> Plan:
    pattern, terms, sparse = planner.pattern, planner.prior.terms(), planner.solver == "sparse"
    rows, columns, boxes = np.asarray(terms.rows), np.asarray(terms.columns), np.array(planner.basis.supports())
    pairs, slots = pattern.including(rows, columns)
    alone = None
    if not planner.prior.closed_form:
        own, own_slots = Pairs(rows[:0], rows[:0], pattern.size).including(rows, columns)
        alone = _solver(own, boxes, sparse), PlacedTerms(terms, own_slots)
    if (footprints := planner.footprints) is None:
        return Plan(_solver(pairs, boxes, sparse), pattern, PlacedTerms(terms, slots), alone, None)
    links, boxes = Links(footprints), footprints.boxes.copy()
    if not sparse:
        boxes[:, : pattern.size if footprints.count > DENSE_LIMIT else None] = np.inf  # into the root's front
    solver = SparseSolver(links.appended_to(pairs), boxes[0], boxes[1], negative=footprints.count)
    return Plan(solver, pattern, PlacedTerms(terms, slots), alone, links)


def _solver(pairs: Pairs, boxes: NDArray[np.floating], sparse: bool) -> AbstractSolver:
    return SparseSolver(pairs, *boxes) if sparse else DenseSolver(pairs)


def colour(plan: Plan, prior: AbstractPrior, white: Float[Array, " r"]) -> Float[Array, " r"]:
    """Turn standard normal variables into coefficients that have the prior's distribution."""
    if plan.alone is not None:
        return plan.prior_factor(prior).colour(white[:, None])[:, 0]
    return jax.linear_transpose(prior.whiten, white[:, None])(white[:, None])[0][:, 0]
