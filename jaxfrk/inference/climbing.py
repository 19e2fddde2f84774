"""A climb of a model with neighbours that the host drives, so that the same few programs serve any data.

One scores a chunk of blocks, and is worth optimising. The others work on the parameters alone, and compile quickly.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfrk.engines.neighbours.blocks import Kernel, Rows, call_size, padded_trend
from jaxfrk.engines.neighbours.likelihood import Reduced
from jaxfrk.engines.neighbours.model import Vecchia
from jaxfrk.geometry.manifolds import Euclidean
from jaxfrk.inference.checkpoints import Checkpoint
from jaxfrk.inference.estimate import finished
from jaxfrk.inference.loop import AbstractMethod, Estimate, State, Status
from jaxfrk.inference.neighbours import Sampled, Scores, VecchiaObjective, scored
from jaxfrk.inference.objective import Evaluation
from jaxfrk.linalg.arrays import ladder
from jaxfrk.linalg.compiling import Compiled, Program, program
from jaxfrk.linalg.sharding import shard_count
from jaxfrk.linalg.static import replaced
from jaxfrk.models.padding import with_columns
from jaxfrk.models.posterior import Posterior

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


class Climbed(NamedTuple):
    """The end of a climb.

    Attributes:
        estimate: Its posterior and its likelihood are those of the blocks.
        value: The objective's, at x.
    """

    estimate: Estimate
    x: np.ndarray
    value: float


def climb(
    method: AbstractMethod,
    start: Vecchia,
    reduced: Reduced,
    index: np.ndarray,
    before: Climbed | None,
    slack: float,
    each: Mapper,
) -> Climbed:
    """Climb on some blocks, from the end of another climb or else from the start.

    `slack` is a factor on the tolerance, and `each` maps a function over the chunks.
    """
    objective, chunks = _posed(start, reduced, index, slack)
    model = start if before is None else before.estimate.model
    kernel, (r, p) = Kernel.of(model.scales, model.noise), (start.basis.size, len(objective.start.beta))
    score = scored.prepare(start.basis, kernel, chunks[0])  # each program compiles while the next is traced

    def given(scores: Scores) -> VecchiaObjective:
        return replaced(objective, sampled=objective.sampled._replace(blocks=scores))

    def zeros(*shapes: tuple[int, ...]) -> list[Any]:
        return [np.zeros(shape, score.shapes.information.dtype) for shape in shapes]

    blank, k = given(jax.tree.map(lambda like: zeros(like.shape)[0], score.shapes)), len(objective.spread)
    nothing = Evaluation(*zeros((), (k,), (k, k), ()), Posterior(*zeros((p,), (p, p), (r,), (r, p), (r, r)), None))  # type: ignore[call-arg]
    state = method.state_at(nothing.gradient if before is None else before.x, nothing)
    step, finish = _step.prepare(method, blank, state), _finish.prepare(blank, state)
    checkpoint = Checkpoint("steps", method)
    state, kernel = checkpoint.load((state, kernel)) or (state, kernel)
    while int(state.status) == Status.RUNNING:
        parts = each(functools.partial(_on_host, score, start.basis, kernel), chunks)
        state, kernel = step(method, given(jax.tree.map(lambda *leaves: sum(leaves), *parts)), state)
        checkpoint.save((state, kernel))
    found = _on_host(finish, blank, state)
    posterior, fitted = found.posterior.with_columns(len(start.beta)), found.model
    scales = replaced(fitted.scales, manifold=start.scales.manifold)
    model = replaced(fitted, scales=scales, beta=posterior.beta, neighbours=start.neighbours)
    return Climbed(replaced(found, model=model, posterior=posterior), np.asarray(state.x), float(state.best.value))


def _posed(start: Vecchia, reduced: Reduced, index: np.ndarray, slack: float) -> tuple[VecchiaObjective, list[Rows]]:
    """Return the objective without what would tell programs apart for nothing, and the chunks of each call."""
    rows, count = reduced.rows._replace(columns=padded_trend(reduced.rows.columns)), len(index)
    reduced = reduced._replace(rows=rows, scatter=padded_trend(reduced.scatter, (0, 1)))
    size = ladder(count, 1) if shard_count() > 1 else call_size(index.shape[1], count, 1)  # shards take one call
    sampled = Sampled.of(reduced, np.pad(index, [(0, -count % size), (0, 0)], constant_values=-1))
    plain = replaced(start, scales=replaced(start.scales, manifold=Euclidean()), neighbours=1)
    objective = VecchiaObjective(None, with_columns(plain, rows.columns.shape[1] - 1), sampled, 1.0, slack)
    return objective, [jax.tree.map(lambda x, at=at: x[at : at + size], sampled.blocks) for at in range(0, count, size)]


def _on_host(function: Compiled, *arguments: Any) -> Any:
    return jax.tree.map(np.asarray, function(*arguments))


@program(light=True)
def _step(method: AbstractMethod, objective: VecchiaObjective, state: State) -> tuple[State, Kernel]:
    """Take a step, and return the kernel of the next point too."""
    model = objective.model((state := method.step(objective, state)).next(objective))
    return state, Kernel.of(model.scales, model.noise)


_finish = Program(finished, light=True)
