"""Fitting a model with neighbours: short climbs find its metrics, and a last one on more blocks its parameters.

The climbs use a sample of the blocks, so their cost hardly grows with the data, and one program serves them all.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxfrk.engines.neighbours.blocks import Kernel
from jaxfrk.engines.neighbours.kriging import ALL_SITES
from jaxfrk.engines.neighbours.left_out import neighbour_pulls
from jaxfrk.engines.neighbours.likelihood import Reduced
from jaxfrk.engines.neighbours.model import Vecchia
from jaxfrk.geometry.search import earlier, scrambled
from jaxfrk.inference.climbing import Climbed, climb
from jaxfrk.inference.loop import AbstractMethod, Estimate, Status
from jaxfrk.linalg.sharding import shard_count, workers
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data
from jaxfrk.models.left_out import LeftOut

_BLOCKS = 1024, 6144  # in a short climb, and in the last
_NOISY, _MORE = 0.3, 4  # beyond this share of noise in the variance, the last takes so many times the blocks
_SLACK = 30, 10  # of the tolerance, in those: what is far below the error of sampling the blocks
_NARROWER = 0.65  # the share of the neighbours that a sampled block has
_SPREAD_OUT = 0.33  # of the sampled blocks
_FEW = 1536  # sites, up to which every climb takes them all
_THREADED = 512  # blocks, beyond which threads share a climb
_MOST_SEARCHES = 3
_SETTLED = 1.5  # the change of shape, below which neighbours are not chosen again
_LEAD = 3.0  # in log-likelihood, that a later start needs over the first


def estimate_by_sample(
    starts: Sequence[Vecchia], data: Data, method: AbstractMethod, report: Callable[[int, float], None]
) -> Estimate:
    """Go on from the best of some starts, and end with the posterior and the likelihood of all the data."""
    sites, steps = len(data.coords), 0
    first, last = (sites, sites) if sites <= _FEW else _BLOCKS

    def climbed(start: Vecchia, reduced: Reduced, blocks: int, before: Climbed | None = None) -> Climbed:
        nonlocal steps
        index = _sample(start, reduced, blocks)
        each: Any = pool.map if len(index) > _THREADED and shard_count() == 1 else map
        found = climb(method, start, reduced, index, before, _SLACK[int(blocks >= last)], each)
        report(steps := steps + int(found.estimate.steps), float(found.estimate.log_likelihood) * sites / len(index))
        return found

    with workers() as pool:
        tried = [(each, own := Reduced.of(each.scales, each.beta, data), climbed(each, own, first)) for each in starts]
        values = np.array([-np.inf if x.estimate.status == Status.NOT_FINITE else x.value for *_, x in tried])
        start, reduced, best = tried[int(np.argmax(values - _LEAD * (np.arange(len(tried)) > 0)))]
        if best.estimate.status == Status.NOT_FINITE:
            return best.estimate
        if sites > ALL_SITES:
            start.kriging(data, reduced).prepare()
        for search in range(1, _MOST_SEARCHES + 1):
            metrics = best.estimate.model.scales.searching().search
            settled = np.linalg.cond(metrics @ np.linalg.inv(start.scales.search)).max() < _SETTLED
            if settled and first == last:
                return best.estimate
            start = replaced(start, scales=replaced(start.scales, search=metrics))
            if settled or search == _MOST_SEARCHES:
                break
            best = climbed(start, reduced, first, best)
        if sites <= _BLOCKS[1]:
            return climbed(start, reduced, last, best).estimate
        index = pool.submit(reduced.blocks, start.scales, start.neighbours)
        kernel = Kernel.of(best.estimate.model.scales, best.estimate.model.noise)
        noise = kernel.noise[0] + kernel.noise[1] * np.median(reduced.rows.error)
        noisy = noise > _NOISY * (noise + kernel.variances.sum())
        found = climbed(start, reduced, last * _MORE**noisy, best).estimate
        return completed(replaced(found, model=replaced(found.model, beta=start.beta)), data, reduced, index.result())


def completed(estimate: Estimate, data: Data, reduced: Reduced | None = None, index: Any = None) -> Estimate:
    """Give an estimate the posterior and the likelihood of this data, whose sites and blocks may be at hand."""
    kriging = (model := estimate.model).kriging(data, reduced)
    whitened = model.whitened(kriging.reduced, model.plan(data, kriging.reduced) if index is None else index)
    posterior, value, _ = model.conditioned(data, kriging.reduced, whitened)
    left_out = LeftOut.of(data.response, *neighbour_pulls(model, data, posterior, kriging, whitened))
    model = replaced(model, beta=posterior.beta)
    return replaced(estimate, model=model, posterior=posterior, log_likelihood=value, left_out=left_out)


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
