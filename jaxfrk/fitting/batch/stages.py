"""The stages of one member's fit. Each is a pure function, which a `Runner` applies to a whole stack."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfrk.engines.neighbours import exact
from jaxfrk.engines.neighbours.cavities import Cavities, Halos
from jaxfrk.engines.neighbours.likelihood import FAR_APART, whiten
from jaxfrk.engines.neighbours.model import Vecchia
from jaxfrk.engines.neighbours.neighbourhoods import Neighbourhoods
from jaxfrk.engines.neighbours.propagation import HALO, HALO_TILE, Pieces, Propagation, StandIns
from jaxfrk.engines.neighbours.sites import GivenSites, OrderedSites
from jaxfrk.engines.neighbours.trend import Solved, solve_trend
from jaxfrk.families.tilted import Observations
from jaxfrk.fitting.batch.members import Variances
from jaxfrk.fitting.neighbours import shape_of
from jaxfrk.fitting.weak_rows import Trial
from jaxfrk.inference.climbing import climb_on_device
from jaxfrk.inference.loop import AbstractMethod, Estimate
from jaxfrk.kernels.parameters import FlatKernel, Parameters
from jaxfrk.linalg.arrays import AnyArray
from jaxfrk.linalg.static import replaced
from jaxfrk.models.noise import Noise
from jaxfrk.models.trend_prior import BETA_SPREAD, trend_metric
from jaxfrk.priors.independent import Independent

_NO_BASIS = Independent([], np.ones(0))


class Measurements(NamedTuple):
    """The rows of a member with a family, as in `Propagation`."""

    rows: Observations
    trend: Float[AnyArray, " n"]
    counted: Float[AnyArray, " n"]


class Plan(NamedTuple):
    """The blocks of a member's likelihood and, with a family, those of its cavities."""

    blocks: Int[AnyArray, "k m"]
    halos: Halos | None


class Ended(NamedTuple):
    """The end of a member's climb. A kernel is given by the `values` of its `FlatKernel`.

    Attributes:
        estimate: Without its model and its posterior.
        searching: The kernel, with its neighbours chosen by the present parameters.
        restart: The start, likewise.
        shapes: The `shape_of` the kernel that chose the blocks, that of `searching`, and that of the `kernel` itself.
    """

    estimate: Estimate
    kernel: Float[AnyArray, " floats"]
    noise: Noise
    family: Any
    x: Float[AnyArray, " k"]
    value: Float[AnyArray, ""]
    stand_ins: StandIns | None
    searching: Float[AnyArray, " floats"]
    restart: Float[AnyArray, " floats"]
    shapes: tuple[Any, ...]


class Swept(NamedTuple):
    """What a fit keeps of a `Sweep`."""

    stand_ins: StandIns
    cavities: Cavities
    log_likelihood: Float[AnyArray, ""]
    change: Float[AnyArray, ""]


def ordered(given: GivenSites, start: Variances, measurements: Measurements | None) -> tuple[OrderedSites, Any]:
    """Order the sites. With a family, give them the prior on β, and return the first stand-ins too."""
    sites = OrderedSites.ranked(given, *given.order(False))
    if measurements is None:
        return replaced(sites, on_device=None), None
    rows, dtype = measurements.rows, sites.columns.dtype
    metric = trend_metric(start.family, rows.response, rows.size, sites.measured[:, :-1], measurements.counted > 0)
    variance = start.covariance(dtype).variances(sites.rows.at(jnp.zeros(1, np.int32)))[0]
    first = _propagation(sites, measurements, Plan(np.zeros((0, 1), np.int32), None), 1).first(start.family, variance)
    return replaced(sites.with_ridge((metric / BETA_SPREAD**2).astype(dtype), 0), on_device=None), first


def planned(guide: FlatKernel, points: Array, count: Array, *, tile: int, neighbours: int, halos: bool) -> Plan:
    """Choose the neighbours of the first `count` ordered sites by a kernel."""
    search = Neighbourhoods(guide.kernel(), points, count)
    return Plan(search.blocks(tile, neighbours), search.halos(HALO_TILE, max(HALO, neighbours)) if halos else None)


def climbed(
    start: Variances,
    guide: FlatKernel,
    sites: OrderedSites,
    measurements: Measurements | None,
    plan: Plan,
    before: tuple[Float[Array, " k"], StandIns | None],
    goal: tuple[Array, Array],
    *,
    method: AbstractMethod,
    tile: int,
) -> Ended:
    """Climb on from some x and any stand-ins. The `goal` holds the `slack` and the `enough` of `climb`."""
    model = Vecchia(start.kernel.kernel(), start.noise, family=start.family, tile=tile)
    rows = _whole(sites) if measurements is None else _propagation(sites, measurements, plan, tile)
    estimate, x, value, stand_ins = climb_on_device(method, model, rows, plan.blocks, before[0], *goal, before[1])
    fitted = estimate.model
    searching = fitted.kernel.searching()
    kernel, *others = (
        FlatKernel.of(each).values
        for each in (fitted.kernel, searching, Parameters(model.kernel).with_fixed_of(searching))
    )
    shapes = tuple(shape_of(each, sites.rows.points) for each in (guide.kernel(), searching, fitted.kernel))
    estimate = replaced(estimate, model=None, posterior=None)
    return Ended(estimate, kernel, fitted.noise, fitted.family, x, value, stand_ins, *others, shapes)  # type: ignore[call-arg, arg-type]


def swept(
    fitted: Variances,
    sites: OrderedSites,
    measurements: Measurements,
    plan: Plan,
    stand_ins: StandIns,
    goal: tuple[Array, Array],
    *,
    tile: int,
) -> tuple[Swept, OrderedSites]:
    """Sweep until the `goal`: a tolerance, and the most sweeps. Return the sites with the last stand-ins too."""
    pieces = Pieces(fitted.covariance(sites.columns.dtype), _NO_BASIS, fitted.family)
    sweep = _propagation(sites, measurements, plan, tile).last_sweep(pieces, stand_ins, *goal)
    found = Swept(sweep.stand_ins, sweep.cavities, sweep.solved.at_posterior + sweep.correction, sweep.change)
    return found, replaced(sweep.sites, on_device=None)


def solved(fitted: Variances, sites: OrderedSites, blocks: Int[Array, "k m"], *, tile: int) -> tuple[Solved, Trial]:
    """Return the posterior and the likelihood of all the blocks, and what those say of the rows."""
    covariance = fitted.covariance(sites.columns.dtype)
    totals, whitened = whiten(covariance, _whole(sites), blocks, tile)
    found = solve_trend(_NO_BASIS, totals.with_repeats(sites.repeats, covariance), len(sites.columns) > FAR_APART)
    return found, Trial.of_whitened(covariance, _NO_BASIS, sites, blocks, totals, whitened)


def pulled(fitted: Variances, sites: OrderedSites) -> tuple[Float[Array, "sites c+1"], Solved]:
    """Return what leaving out each Gaussian row needs, from the covariance of all the sites."""
    covariance = fitted.covariance(sites.columns.dtype)
    pulls = exact.pulls_of_all(covariance, sites.rows, sites.columns)
    totals = exact.totals_of(sites, pulls).with_repeats(sites.repeats, covariance)
    return pulls, solve_trend(_NO_BASIS, totals, False)


def _whole(sites: OrderedSites) -> OrderedSites:
    """Between the stages, the sites go without their second copy."""
    return replaced(sites, on_device=(sites.rows, sites.columns))


def _propagation(sites: OrderedSites, measurements: Measurements, plan: Plan, tile: int) -> Propagation:
    return Propagation(_whole(sites), *measurements, plan.halos, plan.blocks, tile)  # type: ignore[arg-type]
