"""From problems to batches, and from the results of a batch to the estimate of each member."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxfrk.defaults.problem import Problem
from jaxfrk.engines.neighbours.left_out import left_out
from jaxfrk.engines.neighbours.model import Vecchia
from jaxfrk.engines.neighbours.propagation import HALO, HALO_TILE
from jaxfrk.engines.neighbours.sites import GivenSites
from jaxfrk.engines.neighbours.with_family import ByPropagation, has_settled, left_out_of, without_family
from jaxfrk.fitting.batch.climbs import BatchClimbs, Stage
from jaxfrk.fitting.batch.members import (
    BYTES_PER_BLOCK_ENTRY,
    BYTES_PER_ENTRY,
    Batch,
    Variances,
    batches,
    can_be_member,
    kind_of,
    padded_size,
)
from jaxfrk.fitting.batch.stages import Measurements
from jaxfrk.fitting.solving import ascent_of
from jaxfrk.fitting.weak_rows import WIDE
from jaxfrk.inference.checkpoints import identity, is_checkpointing, working_on
from jaxfrk.inference.loop import Estimate, Status
from jaxfrk.linalg.arrays import lengthened, resized
from jaxfrk.linalg.stacks import Runner, stacked, unstacked
from jaxfrk.linalg.static import replaced


def estimate_together(problems: Sequence[Problem]) -> Iterator[tuple[int, Estimate]]:
    """Yield the number and the estimate of each problem that a batch can serve, in any order."""
    for batch, starts in _batches(problems):
        members = [problems[k] for k in batch.members]
        with working_on([identity(each.given) for each in members] if is_checkpointing() else None):
            estimates = _estimates(_climbs(batch, members, starts, len(members)), members)
        yield from zip(batch.members, estimates, strict=True)


def prepare_together(problems: Sequence[Problem], count: int) -> None:
    """Begin to compile for `count` problems like these first few, if those are all of one kind and one size."""
    sizes = {padded_size(each.data) for each in problems}
    for batch, starts in _batches(problems) if len(sizes) == 1 else ():
        if len(batch.members) == len(problems):
            _climbs(batch, problems, starts, count)


def _batches(problems: Sequence[Problem]) -> Iterator[tuple[Batch, list[list[Variances]]]]:
    """Yield each batch, with the start of each of its members and any rivals."""
    able = {k: each for k, each in enumerate(problems) if each.solved is None and can_be_member(each.model, each.data)}
    starts = {k: [Variances.of(model) for model in (each.model, *each.rivals)] for k, each in able.items()}
    kinds = {k: (kind_of(each.model, starts[k][0]), _kind_of_rows(each)) for k, each in able.items()}
    for batch in batches(kinds, {k: each.data for k, each in able.items()}):
        yield batch, [starts[k] for k in batch.members]


def _kind_of_rows(problem: Problem) -> tuple[bool, bool]:
    """Say whether a family's rows have limits, and whether they have errors."""
    return problem.data.censored is not None, problem.model.family is not None and problem.data.std is not None


def _climbs(batch: Batch, problems: Sequence[Problem], starts: list[list[Variances]], count: int) -> BatchClimbs:
    """Stack the members, for a runner that expects `count` of them."""
    model, has_family = problems[0].model, problems[0].model.family is not None
    pairs = ((each.model, without_family(each.data) if has_family else each.data) for each in problems)
    given = stacked([GivenSites.of(*pair, np, batch.sites).padded(batch.rows) for pair in pairs])
    measurements = stacked([_measurements(each, batch.rows) for each in problems]) if has_family else None
    entries = max((model.tile + model.neighbours) ** 2 / model.tile, (HALO_TILE + HALO) ** 2 / HALO_TILE * has_family)
    run = Runner.of(count, batch.sites * (BYTES_PER_BLOCK_ENTRY * entries + BYTES_PER_ENTRY * batch.sites))
    sizes = {"tile": model.tile, "neighbours": model.neighbours}
    return BatchClimbs(run, given, measurements, starts, ascent_of(problems[0]), sizes)


def _estimates(climbs: BatchClimbs, problems: Sequence[Problem]) -> Iterator[Estimate]:
    """Climb now, and return what finishes each member's estimate on the host."""
    climbs.until_settled(stage := climbs.from_best())
    if climbs.measurements is not None:
        others = map(unstacked, (*climbs.settled(stage), climbs.measurements, climbs.sites.ridge))
        return map(_with_family, problems, _fitted(problems, stage), *others)
    others = map(unstacked, (*climbs.concluded(stage, problems[0].choices.neighbours == "auto"), climbs.sites))
    return map(_gaussian, problems, _fitted(problems, stage), *others, climbs.pulled(stage))


def _measurements(problem: Problem, count: int) -> Measurements:
    given = ByPropagation(problem.model, problem.data)
    rows, trend = jax.tree.map(lambda array: lengthened(array, count), (given.rows, given.trend))
    return Measurements(rows, trend, resized(np.ones_like(given.trend), count))


def _fitted(problems: Sequence[Problem], stage: Stage) -> Iterator[Estimate]:
    """Yield the estimate of each member's last climb, with its model."""
    for problem, (estimate, fitted) in zip(problems, unstacked((stage.end.estimate, stage.fitted)), strict=True):
        yield replaced(estimate, model=fitted.put_into(problem.model))


def _gaussian(problem: Problem, end: Estimate, solved: Any, is_weak: Any, sites: Any, pulled: Any) -> Estimate:
    model: Vecchia = replaced(end.model, **WIDE) if is_weak else end.model
    count, posterior, log_error = len(problem.data.response), solved.around(model.beta).posterior, model.noise.log_error
    sites = replaced(sites, rank=sites.rank[:count], measured=sites.measured[:count])
    with np.errstate(all="ignore"):  # a member that is not finite is named later
        error = 1.0 if log_error is None else float(np.exp(log_error))
        found = left_out(problem.data, sites, error, pulled[0], pulled[1].around(model.beta), model.beta)
    model = replaced(model, beta=posterior.beta)
    return replaced(end, model=model, posterior=posterior, log_likelihood=solved.at_posterior, left_out=found)


def _with_family(problem: Problem, end: Estimate, solved: Any, swept: Any, rows: Measurements, ridge: Any) -> Estimate:
    count, p = len(problem.data.response), len(end.model.beta)
    stand_ins, cavities, trend = jax.tree.map(lambda x: x[:count], (swept.stand_ins, swept.cavities, rows.trend))
    with np.errstate(all="ignore"):
        working = ByPropagation(problem.model, problem.data).working(stand_ins, ridge[:p, :p])
        found = left_out_of(trend, cavities, stand_ins)
    posterior = replaced(solved.around(end.model.beta).posterior, working=working)
    is_unsettled = end.status == Status.CONVERGED and not has_settled(swept)
    status = np.int32(Status.UNSETTLED) if is_unsettled else end.status
    fields = {"posterior": posterior, "log_likelihood": swept.log_likelihood, "status": status, "left_out": found}
    return replaced(end, model=replaced(end.model, beta=posterior.beta), **fields)
