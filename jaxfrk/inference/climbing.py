"""A climb of a model with neighbours, in a few programs that serve any data.

Two pass over the blocks, and are worth optimising. The others work on the parameters alone, and compile quickly. The
host only calls them in turn, so that it can show progress, keep checkpoints and use every core. In a batch of fits,
the same steps are one loop on the device.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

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
from jaxfrk.linalg.arrays import AnyArray, namespace
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.static import replaced
from jaxfrk.models.axes import Axes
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
    x: Float[AnyArray, " k"]
    value: Any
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
    route, checkpoint = _Route(method, objective, rows, blocks, start.tile, enough), Checkpoint("steps", method)
    walk = _Walk(state, pieces, stand_ins, np.full(_LAST_STEPS + 1, -np.inf, state.x.dtype))
    walk = checkpoint.load(walk) or walk
    while walk.state.status == Status.RUNNING:
        checkpoint.save(walk := route.stepped(walk, lambda *given: jax.tree.map(np.asarray, step(*given))))
    end = _ended(start, walk, jax.tree.map(np.asarray, finish(objective, walk.state)))
    posterior = end.estimate.posterior.with_columns(len(start.beta))
    return end._replace(
        estimate=replaced(end.estimate, posterior=replaced(posterior, beta=start.beta + posterior.beta))
    )


def climb_on_device(
    method: AbstractMethod,
    start: Vecchia,
    rows: OrderedSites | Propagation,
    blocks: Int[AnyArray, "k m"],
    x: Float[Array, " k"],
    slack: Any,
    enough: Any,
    stand_ins: StandIns | None,
) -> Climbed:
    """Take the steps that `climb` would from x, in one loop under a transformation. β is measured from its start."""
    objective = _without_particulars(start, rows if isinstance(rows, OrderedSites) else rows.sites, blocks, slack)
    state, route = method.state_at(x, _blank(objective)), _Route(method, objective, rows, blocks, start.tile, enough)
    pieces = Pieces.of(objective.model(x), x.dtype)
    walk = _Walk(state, pieces, stand_ins, np.full(_LAST_STEPS + 1, -np.inf, x.dtype))
    walk = jax.lax.while_loop(
        lambda walk: walk.state.status == Status.RUNNING.value, lambda walk: route.stepped(walk, _step), walk
    )
    return _ended(start, walk, _finish(objective, walk.state))


class _Walk(NamedTuple):
    """Where a climb stands: its state, the `pieces` to try next, and the best `values` after its last few steps."""

    state: State
    pieces: Pieces
    stand_ins: StandIns | None
    values: Float[AnyArray, " steps"]


class _Route(NamedTuple):
    """What stays the same during a climb."""

    method: AbstractMethod
    objective: VecchiaObjective
    rows: OrderedSites | Propagation
    blocks: Int[AnyArray, "k m"]
    tile: int
    enough: Any

    def stepped(self, walk: _Walk, step: Callable[..., Any]) -> _Walk:
        """Measure the blocks, and take one step with a form of `_step`."""
        measured, moved = _measure(self.rows, walk.pieces, self.blocks, self.tile, walk.stand_ins)
        state, floats, noise, prior, family = step(self.method, replaced(self.objective, blocks=measured), walk.state)
        xp, kernel = namespace(floats), replaced(walk.pieces.covariance.kernel, values=floats)
        # The stand-ins of a step that was taken back are of no use.
        stand_ins = jax.tree.map(functools.partial(xp.where, state.fraction == 1), moved, walk.stand_ins)
        values = xp.append(walk.values[1:], state.best.value)
        status = xp.where(values[-1] - values[0] < self.enough, np.int32(Status.CONVERGED), state.status)
        return _Walk(
            replaced(state, status=status), Pieces(Covariance(kernel, noise), prior, family), stand_ins, values
        )


def _ended(start: Vecchia, walk: _Walk, estimate: Estimate) -> Climbed:
    """Put the parameters that `_finish` has returned back into the model."""
    fitted = estimate.model
    kernel = replaced(FlatKernel.of(start.kernel), values=fitted.kernel).kernel()
    model = replaced(start, kernel=kernel, noise=fitted.noise, prior=fitted.prior, family=fitted.family)
    return Climbed(replaced(estimate, model=model), walk.state.x, walk.state.best.value, walk.stand_ins)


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
    rows: OrderedSites | Propagation, pieces: Pieces, blocks: AnyArray, tile: int, stand_ins: Any
) -> tuple[Measured, StandIns | None]:
    """Measure the blocks. With a family, first bring the stand-ins near to where these parameters want them."""
    if isinstance(rows, OrderedSites):
        return measure_blocks(pieces.covariance, pieces.prior, rows, blocks, tile, 1.0), None
    with np.errstate(all="ignore"):  # a step that is not finite is taken back
        sweep = rows.last_sweep(pieces, stand_ins, _NEAR_ENOUGH, _SWEEPS_PER_STEP)
        moved = sweep.stand_ins.towards(sweep.proposal, FIRST_PACE)
        solved, score, units = measure_sweep(rows, pieces, sweep, rows.sites_with(moved), blocks, 1.0)
    log_score = (sweep.matched.log_score * rows.counted).sum() * (blocks[:, -tile:] >= 0).sum() / rows.sites.count
    solved = solved._replace(at_posterior=namespace(log_score).asarray(log_score, score.gradient.dtype))
    return Measured(solved, score, units), moved


def _without_particulars(start: Vecchia, sites: OrderedSites, blocks: AnyArray, slack: Any) -> VecchiaObjective:
    """Return the objective without whatever would tell programs apart for nothing, such as the data."""
    dtype, c, r = sites.columns.dtype, sites.columns.shape[1], start.basis.size
    parameters = sum(map(np.size, jax.tree.leaves((Covariance.of(start.kernel, start.noise, dtype), start.family))))
    objective = objective_class(start)(blocks, replaced(start, beta=np.zeros(c - r - 1)), sites, 1.0, slack)
    kernel = replaced(start.kernel, manifold=Euclidean()) if isinstance(start.kernel, Scales) else start.kernel
    zero, posterior = np.zeros((), dtype), _blank(objective).posterior
    solved = Solved(posterior, zero, zero, posterior.beta_covariance, zero)
    return replaced(
        objective,
        start=replaced(objective.start, axes=Axes(), neighbours=1, tile=1, by_place=False, deformation=None),
        kernel=replaced(objective.kernel, start=FlatKernel.of(kernel)),
        sites=None,
        blocks=Measured(
            solved,
            Score(np.zeros(parameters, dtype), np.zeros((parameters, parameters), dtype)),
            np.ones(parameters, dtype),
        ),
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
