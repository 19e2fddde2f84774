"""Expectation propagation (Minka, 2001): Gaussian stand-ins for the measurements of any family.

A sweep finds the cavity of every row from the present stand-ins, and proposes new ones from those. They have settled
when a sweep proposes what they already are.
"""

import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxfrk.engines.neighbours.cavities import Cavities, Halos, cavities
from jaxfrk.engines.neighbours.covariance import Covariance
from jaxfrk.engines.neighbours.likelihood import total_of_blocks
from jaxfrk.engines.neighbours.sites import OrderedSites
from jaxfrk.engines.neighbours.trend import Solved, solve_trend
from jaxfrk.families.abstract import Family
from jaxfrk.families.tilted import Matched, Observations, match
from jaxfrk.linalg.arrays import AnyArray, is_tracing, namespace
from jaxfrk.linalg.sharding import while_loop
from jaxfrk.linalg.static import QuickModule, replaced
from jaxfrk.priors.abstract import AbstractPrior

HALO_TILE, HALO = 32, 96  # sites
FIRST_PACE, _SLOWEST_PACE = 0.75, 0.2  # the share of the way to the proposal that the stand-ins move
MOST_SWEEPS, _DERIVATIVE_SWEEPS = 60, 8


class Pieces(NamedTuple):
    """The parts of a model that hold its parameters, but for β, in the form that compiled programs take."""

    covariance: Covariance
    prior: AbstractPrior
    family: Any

    @classmethod
    def of(cls, model: Any, dtype: Any) -> Self:
        """Convert a `Vecchia` model."""
        family = jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf, dtype), model.family)
        return cls(Covariance.of(model.kernel, model.noise, dtype), model.prior, family)


class StandIns(NamedTuple):
    """Each row's Gaussian measurement: its precision, and that times its distance above the model's trend."""

    precision: Float[AnyArray, " n"]
    pull: Float[AnyArray, " n"]

    def towards(self, other: "StandIns", pace: Any) -> "StandIns":
        """Move a share of the way to others."""
        return StandIns._make((1 - pace) * old + pace * new for old, new in zip(self, other, strict=True))


class Sweep(NamedTuple):
    """What one pass over the rows finds for some stand-ins.

    Attributes:
        sites: With those as their measurements.
        solved: The posterior of the coefficients, and the Gaussian log-likelihood of the stand-ins.
        correction: What turns that into the log-likelihood of the real measurements.
        change: How far the `proposal` is from the stand-ins, as a share of what they say.
    """

    stand_ins: StandIns
    sites: OrderedSites
    solved: Solved
    cavities: Cavities
    matched: Matched
    correction: Any
    proposal: StandIns
    change: Any


class _Settling(NamedTuple):
    stand_ins: StandIns
    change: Any
    pace: Any
    sweeps: Any


class Propagation(QuickModule):
    """The measurements of a family at ordered sites.

    Attributes:
        sites: Their last column, and their errors, only hold the place of stand-ins.
        trend: Xβ in each row, for the model's own β, plus any offset.
        counted: 1 for a row, and 0 for one that only pads.
        blocks: Those of the likelihood that the coefficients are solved from, which have tiles of size `tile`.
        known_trend: Whether β stays the model's. Otherwise it is integrated out.
    """

    sites: OrderedSites
    rows: Observations
    trend: Float[AnyArray, " n"]
    counted: Float[AnyArray, " n"]
    halos: Halos
    blocks: Int[AnyArray, "k m"]
    tile: int = eqx.field(static=True)
    known_trend: bool = eqx.field(static=True, default=False)

    def first(self, family: Family, variance: Any) -> StandIns:
        """Return the stand-ins of rows that know nothing of each other, in a field of this variance."""
        matched = match(family, self.rows, self.trend, 0 * self.trend + variance)
        return StandIns(matched.precision, matched.pull)

    def sites_with(self, stand_ins: StandIns) -> OrderedSites:
        """Return the sites with these Gaussian measurements."""
        return self.sites.remeasured(stand_ins.pull / stand_ins.precision, stand_ins.precision * self.counted)

    def sweep(self, pieces: Pieces, stand_ins: StandIns) -> Sweep:
        """Pass over the rows once."""
        sites, (precision, pull) = self.sites_with(stand_ins), stand_ins
        totals = total_of_blocks(pieces.covariance, sites, self.blocks, self.tile)
        totals = totals.with_repeats(sites.repeats, pieces.covariance, totals.count / self._count)
        solved = solve_trend(pieces.prior, totals, False)
        posterior = solved.posterior.given_start() if self.known_trend else solved.posterior
        found = cavities(pieces.covariance, sites, precision, self.halos, HALO_TILE, posterior)
        xp, mean, variance = namespace(found), found.mean, found.variance
        matched = match(pieces.family, self.rows, self.trend + mean, variance)
        proposal = stand_ins.towards(StandIns(matched.precision, matched.pull + matched.precision * mean), self.counted)

        total, residual = variance + 1 / precision, pull / precision - mean
        of_stand_ins = -(xp.log(2 * math.pi * total) + residual**2 / total) / 2
        # Measure the proposal by what it would do to the posterior at each row.
        remaining, added = variance / (precision * total), proposal.precision - precision
        moved = proposal.pull - pull - added * (mean + residual * variance / total)
        squares = remaining * (moved**2 + added**2 / (precision + proposal.precision))
        change = xp.sqrt(xp.sum(self.counted * squares) / xp.sum(self.counted * remaining * precision))
        correction = xp.sum(self.counted * (matched.log_score - of_stand_ins))
        return Sweep(stand_ins, sites, solved, found, matched, correction, proposal, change)

    def settled(self, pieces: Pieces, start: StandIns, tolerance: float, most: int = MOST_SWEEPS) -> Sweep:
        """Sweep until the change is within a tolerance, or `most` times. Derivatives apply to the result."""
        if is_tracing(self, pieces, start):
            return self.sweep(pieces, _fixed_point(self, pieces, start, tolerance, most).stand_ins)
        return self.last_sweep(pieces, start, tolerance, most)

    def last_sweep(self, pieces: Pieces, start: StandIns, tolerance: Any, most: Any = MOST_SWEEPS) -> Sweep:
        """Propagate until the sweeps settle, and return the last. It saves a sweep, but cannot be differentiated."""

        def step(before: tuple[_Settling, Any]) -> tuple[_Settling, Sweep]:
            sweep = self.sweep(pieces, before[0].stand_ins)
            return _advanced(before[0], sweep), sweep

        def is_moving(after: tuple[_Settling, Any]) -> Any:
            return _is_moving(after[0], tolerance, most)

        if is_tracing(self, pieces, start):
            once = jax.jit(lambda state: step((state, None)))  # so that it is traced once
            blank = jax.tree.map(jnp.zeros_like, once.eval_shape(state := _begun(start))[1])
            return while_loop(is_moving, lambda before: once(before[0]), (state, blank))[1]
        after = step((_begun(start), None))
        while is_moving(after):
            after = step(after)
        return after[1]

    def with_known_trend(self) -> Self:
        """Return a copy that takes the model's β as known."""
        return replaced(self, known_trend=True)

    @property
    def _count(self) -> Any:
        return self.sites.count.astype(self.trend.dtype)


def _begun(start: StandIns) -> _Settling:
    xp, dtype = namespace(start), start.pull.dtype
    return _Settling(start, xp.full((), np.inf, dtype), xp.full((), FIRST_PACE, dtype), xp.zeros((), np.int32))


def _advanced(state: _Settling, sweep: Sweep) -> _Settling:
    """Move towards the proposal, and more slowly from now on if the change has stopped falling."""
    xp, change = namespace(sweep.change), sweep.change
    pace = xp.where(change > 0.9 * state.change, xp.maximum(0.7 * state.pace, _SLOWEST_PACE), state.pace)
    return _Settling(state.stand_ins.towards(sweep.proposal, pace), change, pace, state.sweeps + 1)


def _is_moving(state: _Settling, tolerance: float, most: int) -> Any:
    return (state.change > tolerance) & (state.sweeps < most)


def _search(propagation: Propagation, pieces: Pieces, start: StandIns, tolerance: float, most: int) -> _Settling:
    return while_loop(
        lambda state: _is_moving(state, tolerance, most),
        lambda state: _advanced(state, propagation.sweep(pieces, state.stand_ins)),
        _begun(StandIns._make(map(jnp.asarray, start))),
    )


_fixed_point = jax.custom_jvp(_search, nondiff_argnums=(3, 4))


@_fixed_point.defjvp
def _fixed_point_jvp(tolerance: float, most: int, primals: Any, tangents: Any) -> tuple[_Settling, _Settling]:
    """At a fixed point, further sweeps change nothing but the derivative, which they bring to its limit."""
    state = _fixed_point(*primals, tolerance, most)

    def further(propagation: Propagation, pieces: Pieces) -> _Settling:
        def step(_: Any, stand_ins: StandIns) -> StandIns:
            return stand_ins.towards(propagation.sweep(pieces, stand_ins).proposal, state.pace)

        checkpointed = jax.checkpoint(step, prevent_cse=False)
        return state._replace(stand_ins=jax.lax.fori_loop(0, _DERIVATIVE_SWEEPS, checkpointed, state.stand_ins))

    return state, jax.jvp(further, primals[:2], tangents[:2])[1]
