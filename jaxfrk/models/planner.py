"""The index work that a basis, a prior and any footprints need once, before any arithmetic."""

import functools

import jax
import numpy as np
from numpy.typing import NDArray

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.linalg.dense import DenseSolver
from jaxfrk.linalg.pattern import Pairs, Pattern
from jaxfrk.linalg.solver import AbstractSolver
from jaxfrk.linalg.sparse import SparseSolver
from jaxfrk.models.footprints import Footprints
from jaxfrk.models.links import Links
from jaxfrk.models.plan import PlacedTerms, Plan
from jaxfrk.priors.abstract import AbstractPrior

_DENSE_LIMIT = 1000  # variables; below this the sparse solver does not repay its longer compilation
_PLANS_KEPT = 4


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
        sparse = basis.size > _DENSE_LIMIT and basis.compact and prior.sparse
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
        return _solver(links.overlaps, self.footprints.boxes[:, self.basis.size :], links.overlaps.size > _DENSE_LIMIT)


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
        boxes[:, : pattern.size if footprints.count > _DENSE_LIMIT else None] = np.inf  # into the root's front
    solver = SparseSolver(links.appended_to(pairs), boxes[0], boxes[1], negative=footprints.count)
    return Plan(solver, pattern, PlacedTerms(terms, slots), alone, links)


def _solver(pairs: Pairs, boxes: NDArray[np.floating], sparse: bool) -> AbstractSolver:
    return SparseSolver(pairs, *boxes) if sparse else DenseSolver(pairs)
