"""Fitting a model with neighbours: short climbs find its metrics, and a last one on more blocks its parameters.

The climbs use a sample of the blocks, so their cost hardly grows with the data, and one program serves them all.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxfrk.geometry.manifolds import AbstractManifold, Euclidean
from jaxfrk.inference.checkpoints import Checkpoint
from jaxfrk.inference.estimate import estimate_from
from jaxfrk.inference.loop import AbstractMethod, Estimate, Status
from jaxfrk.inference.neighbours import Sampled, VecchiaObjective
from jaxfrk.linalg.compiling import outermost_jit
from jaxfrk.linalg.sharding import shard_count, workers
from jaxfrk.linalg.static import replaced
from jaxfrk.models.abstract import predict
from jaxfrk.models.data import Data
from jaxfrk.models.neighbours.blocks import Kernel
from jaxfrk.models.neighbours.likelihood import Reduced
from jaxfrk.models.neighbours.model import Vecchia
from jaxfrk.models.neighbours.search import earlier, scrambled
from jaxfrk.models.targets import Points

_BLOCKS = 1024, 6144  # in a short climb, and in the last
_NOISY, _MORE = 0.3, 4  # beyond this share of noise in the variance, the last takes so many times the blocks
_SLACK = 30, 10  # of the tolerance, in those: what is far below the error of sampling the blocks
_NARROWER = 0.65  # the share of the neighbours that a sampled block has
_SPREAD_OUT = 0.33  # of the sampled blocks
_ROOM = 1536  # blocks, that serve all smaller data sets
_MOST_SEARCHES = 3
_SETTLED = 1.5  # the change of shape, below which neighbours are not chosen again
_LEAD = 3.0  # in log-likelihood, that a later start needs over the first


def estimate_by_sample(
    starts: Sequence[Vecchia], data: Data, method: AbstractMethod, report: Callable[[int, float], None]
) -> Estimate:
    """Go on from the best of some starts, and end with the posterior and the likelihood of all the data."""
    sites, steps = len(data.coords), 0
    first, last, room = (sites, sites, _ROOM) if sites <= _ROOM else (*_BLOCKS, _BLOCKS[1])

    def climbed(start: Vecchia, reduced: Reduced, blocks: int, x: Any = None) -> tuple[Estimate, Any, Any]:
        nonlocal steps
        index = _sample(start, reduced, blocks)
        sampled, space = Sampled.of(reduced, index, max(room, blocks)), start.scales.manifold
        objective = VecchiaObjective(None, start, sampled, 1.0, _SLACK[int(blocks >= last)])
        objective = replaced(objective, start=_on(Euclidean(), start))  # so that all maps share the program
        x = np.zeros_like(objective.spread) if x is None else x
        climb, checkpoint = outermost_jit(estimate_from, 0, crowded=True), Checkpoint("steps", method, objective, x)
        if not checkpoint.active or (found := checkpoint.load(climb.eval_shape(method, objective, x))) is None:
            checkpoint.save(found := jax.device_get(climb(method, objective, x)))
        report(steps := steps + int(found[0].steps), float(found[0].log_likelihood) * sites / len(index))
        return replaced(found[0], model=_on(space, found[0].model)), *found[1:]

    with workers() as pool:  # which prepare for the end, while the climbs keep to one core
        if first < last and shard_count() == 1:
            pool.submit(_rehearse, starts[0], data)
        tried = [(each, own := Reduced.of(each.scales, each.beta, data), climbed(each, own, first)) for each in starts]
        values = np.array([-np.inf if found[0].status == Status.NOT_FINITE else found[2] for *_, found in tried])
        start, reduced, (best, x, _) = tried[int(np.argmax(values - _LEAD * (np.arange(len(tried)) > 0)))]
        if best.status == Status.NOT_FINITE:
            return best
        for search in range(1, _MOST_SEARCHES + 1):
            metrics = best.model.scales.searching().search
            settled = np.linalg.cond(metrics @ np.linalg.inv(start.scales.search)).max() < _SETTLED
            if settled and first == last:
                return completed(best, data)
            start = replaced(start, scales=replaced(start.scales, search=metrics))
            if settled or search == _MOST_SEARCHES:
                break
            best, x, _ = climbed(start, reduced, first, x)
        prepared = pool.submit(start.prepared, data)
        kernel = Kernel.of(best.model.scales, best.model.noise)
        noise = kernel.noise[0] + kernel.noise[1] * np.median(reduced.rows.error)
        noisy = sites > _BLOCKS[1] and noise > _NOISY * (noise + kernel.variances.sum())
        return completed(climbed(start, reduced, last * _MORE**noisy, x)[0], prepared.result())


def _on(space: AbstractManifold, model: Vecchia) -> Vecchia:
    return replaced(model, scales=replaced(model.scales, manifold=space))


def _rehearse(model: Vecchia, data: Data) -> None:
    """Compile what the likelihood and prediction need."""
    few = Data(data.coords[:20], data.response[:20], None if data.covariates is None else data.covariates[:20])
    predict(model, few, Points(few.coords, few.covariates))


def completed(estimate: Estimate, data: Data) -> Estimate:
    """Give an estimate the posterior and the likelihood of this data."""
    posterior, value, _ = jax.device_get(estimate.model.conditioned(data))
    model = replaced(estimate.model, beta=posterior.beta)
    return replaced(estimate, model=model, posterior=posterior, log_likelihood=value)


def _sample(model: Vecchia, reduced: Reduced, blocks: int) -> np.ndarray:
    """Choose blocks. Any choice gives an unbiased gradient, so they all count alike.

    The first in the model's order span the whole region evenly, and decide how gaps are filled. But they stand for its
    sparsest places, so the others are those of a random order: half of them early ones, and half taken evenly.
    """
    sites, scales = len(reduced.rows.label), model.scales
    width = model.neighbours if sites <= _BLOCKS[1] else math.ceil(_NARROWER * model.neighbours)
    if sites <= blocks:
        return np.asarray(reduced.blocks(scales, width))
    first = reduced.blocks(scales, width, np.arange(round(_SPREAD_OUT * blocks), dtype=np.int32))
    chance = 1 / (np.arange(sites) + 1.0) + math.log(4 * sites / blocks) / sites
    for _ in range(20):
        chance = np.minimum(chance * (blocks - len(first)) / chance.sum(), 1)
    places = np.flatnonzero(np.diff(np.floor(np.r_[0, chance.cumsum()] + 1e-6))).astype(np.int32)
    order = np.argsort(scrambled(np.arange(sites))).astype(np.int32)
    others = np.column_stack([earlier(reduced.rows.points[order], scales.search, places, width), places])
    return np.r_[first, np.where(others < 0, -1, order[others])]
