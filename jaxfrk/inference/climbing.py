"""A climb of a model with neighbours, in a few programs that serve any data.

Two pass over the blocks, and are worth optimising. The others work on the parameters alone, and compile quickly. The
host only calls them in turn, so that it can show progress, keep checkpoints and use every core.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxfrk.engines.neighbours.covariance import Covariance
from jaxfrk.engines.neighbours.likelihood import prepare_whitening
from jaxfrk.engines.neighbours.model import Vecchia
from jaxfrk.engines.neighbours.propagation import FIRST_PACE, Pieces, Propagation, StandIns
from jaxfrk.engines.neighbours.score import Score, prepare_score
from jaxfrk.engines.neighbours.sites import OrderedSites
from jaxfrk.engines.neighbours.trend import Solved, prepare_trend
from jaxfrk.geometry.manifolds import Euclidean
from jaxfrk.inference.checkpoints import Checkpoint
from jaxfrk.inference.estimate import finished, objective_class
from jaxfrk.inference.loop import AbstractMethod, Estimate, State, Status
from jaxfrk.inference.neighbours import Measured, VecchiaObjective, measure_blocks
from jaxfrk.inference.objective import Evaluation
from jaxfrk.inference.propagation import measure_sweep
from jaxfrk.kernels.parameters import FlatKernel
from jaxfrk.kernels.scales import Scales
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.static import replaced
from jaxfrk.models.axes import Axes
from jaxfrk.models.padding import with_columns
from jaxfrk.models.posterior import Posterior

_LAST_STEPS = 3
_NEAR_ENOUGH, _SWEEPS_PER_STEP = 0.05, 4  # the change of the stand-ins, and the most sweeps that may go into it


class Climbed(NamedTuple):
    """The end of a climb.

    Attributes:
        estimate: Its posterior and its likelihood are those of the blocks.
        value: The objective's, at x.
        stand_ins: With a family, the latest.
    """

    estimate: Estimate
    x: np.ndarray
    value: float
    stand_ins: StandIns | None


def climb(
    method: AbstractMethod,
    start: Vecchia,
    rows: OrderedSites | Propagation,
    blocks: Int[np.ndarray, "k m"],
    before: Climbed | None,
    slack: float,
    enough: float = 0.0,
    stand_ins: StandIns | None = None,
) -> Climbed:
    """Climb on some blocks, from the end of another climb or else from the start.

    `slack` multiplies the tolerance. The climb also ends once its last few steps have gained less than `enough`.
    With a family, the `stand_ins` settle along with the parameters.
    """
    sites = rows if isinstance(rows, OrderedSites) else rows.sites
    pieces = Pieces.of(start if before is None else before.estimate.model, sites.columns.dtype)
    objective = _without_particulars(start, sites, blocks, slack)
    state = method.state_at(np.zeros_like(objective.spread) if before is None else before.x, _blank(objective))
    step, finish = _step.prepare(method, objective, state), _finish.prepare(objective, state)
    checkpoint = Checkpoint("steps", method)
    state, pieces, stand_ins = checkpoint.load((state, pieces, stand_ins)) or (state, pieces, stand_ins)
    values: list[float] = []
    while int(state.status) == Status.RUNNING:
        measured, moved = _measure(rows, pieces, blocks, start.tile, stand_ins)
        state, *parameters = step(method, replaced(objective, blocks=measured), state)
        floats, noise, prior, family = jax.tree.map(np.asarray, parameters)
        pieces = Pieces(Covariance(replaced(pieces.covariance.kernel, values=floats), noise), prior, family)
        stand_ins = moved if state.fraction == 1 else stand_ins  # those of a step that was taken back are of no use
        values.append(float(state.best.value))
        if len(values) > _LAST_STEPS and values[-1] - values[-1 - _LAST_STEPS] < enough:
            state = replaced(state, status=np.int32(Status.CONVERGED))
        checkpoint.save((state, pieces, stand_ins))
    estimate = jax.tree.map(np.asarray, finish(objective, state))
    fitted, posterior = estimate.model, estimate.posterior.with_columns(len(start.beta))
    kernel = replaced(FlatKernel.of(start.kernel), values=fitted.kernel).kernel()
    model = replaced(start, kernel=kernel, noise=fitted.noise, prior=fitted.prior, family=fitted.family)
    value = float(state.best.value)
    return Climbed(replaced(estimate, model=model, posterior=posterior), np.asarray(state.x), value, stand_ins)


def prepare_climb(method: AbstractMethod, start: Vecchia, sites: OrderedSites, count: int, neighbours: int) -> None:
    """Begin to compile what a climb on so many blocks needs. Each program compiles while the next is traced."""
    covariance, blocks = (
        Covariance.of(start.kernel, start.noise, sites.columns.dtype),
        np.zeros((count, neighbours + start.tile), np.int32),
    )
    prepare_score(covariance, sites, blocks, start.tile)
    prepare_whitening(covariance, sites, blocks, start.tile)
    objective = _without_particulars(start, sites, blocks, 1.0)
    state = method.state_at(np.zeros_like(objective.spread), _blank(objective))
    _step.prepare(method, objective, state)
    _finish.prepare(objective, state)
    prepare_trend(start.prior, sites.columns[:0])


def _measure(
    rows: OrderedSites | Propagation, pieces: Pieces, blocks: np.ndarray, tile: int, stand_ins: Any
) -> tuple[Measured, StandIns | None]:
    """Measure the blocks. With a family, first bring the stand-ins near to where these parameters want them."""
    if isinstance(rows, OrderedSites):
        return measure_blocks(pieces.covariance, pieces.prior, rows, blocks, tile, 1.0), None
    with np.errstate(all="ignore"):  # a step that is not finite is taken back
        sweep = rows.settled(pieces, stand_ins, _NEAR_ENOUGH, _SWEEPS_PER_STEP)
        moved = sweep.stand_ins.towards(sweep.proposal, FIRST_PACE)
        solved, score = measure_sweep(rows, pieces, sweep, rows.sites_with(moved), blocks, 1.0)
    log_score = sweep.matched.log_score.sum() * np.sum(blocks[:, -tile:] >= 0) / rows.sites.count
    solved = solved._replace(at_posterior=np.asarray(log_score, score.gradient.dtype))
    return Measured(solved, score), moved


def _without_particulars(start: Vecchia, sites: OrderedSites, blocks: np.ndarray, slack: float) -> VecchiaObjective:
    """Return the objective without whatever would tell programs apart for nothing, such as the data."""
    dtype, c, r = sites.columns.dtype, sites.columns.shape[1], start.basis.size
    parameters = len(start.kernel.flat().values) + 2 + sum(map(np.size, jax.tree.leaves(start.family)))
    objective = objective_class(start)(blocks, with_columns(start, c - r - 1), sites, 1.0, slack)
    kernel = replaced(start.kernel, manifold=Euclidean()) if isinstance(start.kernel, Scales) else start.kernel
    zero, posterior = np.zeros((), dtype), _blank(objective).posterior
    solved = Solved(posterior, zero, zero, posterior.beta_covariance, zero)
    return replaced(
        objective,
        start=replaced(objective.start, axes=Axes(), neighbours=1, tile=1, by_place=False),
        kernel=replaced(objective.kernel, start=FlatKernel.of(kernel)),
        sites=None,
        blocks=Measured(solved, Score(np.zeros(parameters, dtype), np.zeros((parameters, parameters), dtype))),
    )


def _blank(objective: VecchiaObjective) -> Evaluation:
    """Return zeros in the shape of an evaluation."""
    k, r, p = len(objective.spread), objective.start.basis.size, len(objective.start.beta)
    zeros: Any = functools.partial(np.zeros, dtype=objective.spread.dtype)
    posterior = Posterior(zeros(p), zeros((p, p)), zeros(r), zeros((r, p)), zeros((r, r)), None)
    traces = None if objective.start.family is None else (zeros(k), None)
    return Evaluation(zeros(()), zeros(k), zeros((k, k)), zeros(()), posterior, traces)


@program(light=True)
def _step(method: AbstractMethod, objective: VecchiaObjective, state: State) -> tuple[Any, ...]:
    """Take a step, and return the floats of the kernel, the noise, the prior and any family at the next point too.

    A whole `FlatKernel` cannot be a result, since its structure would not survive being kept on disk.
    """
    model = objective.model((state := method.step(objective, state)).next(objective))
    covariance, prior, family = Pieces.of(model, state.x.dtype)
    return state, covariance.kernel.values, covariance.noise, prior, family


@program(light=True)
def _finish(objective: VecchiaObjective, state: State) -> Estimate:
    """Return the estimate, with the floats of the kernel in its place."""
    estimate = finished(objective, state)
    return replaced(estimate, model=replaced(estimate.model, kernel=FlatKernel.of(estimate.model.kernel).values))
