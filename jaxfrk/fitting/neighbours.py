"""Fitting a model with neighbours: short climbs find its metrics, and a last one on more blocks its parameters.

The climbs use a sample of the blocks, so their cost hardly grows with the data, and the same programs serve them all.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxfrk.engines.neighbours.conditioned import ByNeighbours
from jaxfrk.engines.neighbours.exact import prepare_exact
from jaxfrk.engines.neighbours.likelihood import FAR_APART
from jaxfrk.engines.neighbours.model import Vecchia
from jaxfrk.fitting.tracks import disagree, is_mostly_gaps
from jaxfrk.fitting.weak_rows import Trial, widened, without_idle_scales
from jaxfrk.inference.climbing import Climbed, climb, prepare_climb
from jaxfrk.inference.loop import AbstractMethod, Estimate, Status
from jaxfrk.kernels.abstract import Kernel, covariances_with
from jaxfrk.kernels.parameters import Parameters
from jaxfrk.linalg.arrays import AnyArray, generator, namespace
from jaxfrk.linalg.sharding import shard_count, workers
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data

_SINGLE_BLOCKS, _TILED_BLOCKS = (1024, 6144), (128, 768)  # in a short climb and in the last
_NOISY, _MORE = 0.3, 4  # beyond this share of noise in the variance, the last takes so many times the blocks
_SPREAD_OUT = 0.33  # of the sampled blocks
_NARROWER = 0.65  # the share of its neighbours that a sampled block of one site has
SLACK = 30, 10  # times the tolerance, in a short climb and in the last
ENOUGH = 0.1  # for each parameter: a gain in log-likelihood that is far below the error of sampling the blocks
MOST_SEARCHES = 3
_SETTLED = 1.5  # the change of shape, below which neighbours are not chosen again
UNCHANGED = 1 + 1e-9  # the change of shape, below which the neighbours would be the same
LEAD = 3.0  # in log-likelihood, that a later start needs over the first


def estimate_by_sample(
    starts: Sequence[Vecchia], data: Data, method: AbstractMethod, widen: bool, report: Callable[[int, float], None]
) -> Estimate:
    """Go on from the best of some starts, and end with the posterior and the likelihood of all the data.

    If the model may `widen`, the size of its blocks then follows from how much a row tells.
    """
    climbs = Climbs(ByNeighbours(starts[0], data), method, report)
    stage = climbs.from_best(starts)
    if stage.end.estimate.status == Status.NOT_FINITE:
        return stage.end.estimate
    stage, given = climbs.true_to_far_sites(climbs.last(climbs.until_settled(stage))), climbs.given
    model = stage.model
    if widen:
        trial = Trial.of(given.with_model(model), stage.blocks)
        if (simpler := without_idle_scales(given.with_model(model), stage.blocks, trial)) is not None:
            stage = climbs.climbed(simpler, stage.guide, stage.blocks)
            trial = Trial.of(given.with_model(stage.model), stage.blocks)
        model = widened(given.with_model(stage.model), stage.blocks, trial)
    final = stage.guide.with_model(model, climbs.change_of_shape(stage.guide.model.kernel, model.kernel) < UNCHANGED)
    for done in given, stage.guide:
        done.forget_search()
    return replaced(
        stage.end.estimate,
        model=replaced(model, beta=final.posterior.beta),
        posterior=final.posterior,
        log_likelihood=final.solved.at_posterior,
        left_out=final.left_out(),
    )


class Stage(NamedTuple):
    """One climb: the start that its penalty pulls towards, the model that chose its blocks, those, and its end."""

    start: Vecchia
    guide: ByNeighbours
    blocks: np.ndarray
    end: Climbed

    @property
    def model(self) -> Vecchia:
        return self.end.estimate.model


class Climbs:
    """The climbs of one fit."""

    tiled_blocks, same_shape = _TILED_BLOCKS, _SETTLED

    def __init__(self, given: ByNeighbours, method: AbstractMethod, report: Callable[[int, float], None]):
        self.given, self._method, self._report, self._steps = given, method, report, 0
        self._sites = given.sites  # that the climbs see
        self._tile, neighbours = given.model.tile, given.model.neighbours
        self._count = given.search.block_count(self._tile)
        self._few, self._many = _SINGLE_BLOCKS if self._tile == 1 else self.tiled_blocks
        self._few = self._count if given.is_exact else min(self._few, self._count)
        self._neighbours = math.ceil(neighbours * (_NARROWER if self._tile == 1 and self._count > self._many else 1))

    def from_best(self, starts: Sequence[Vecchia]) -> Stage:
        """Make a short climb from each start, and return the first unless another clearly wins."""
        guides = [self.given, *map(self.given.with_model, starts[1:])]
        with workers() as pool:  # the first searches run while the climb is compiled
            each: Any = map if shard_count() > 1 else pool.map
            samples = each(functools.partial(self._sampled, wanted=self._few), guides)
            prepare_climb(self._method, starts[0], self.given.sites, self._few, self._neighbours)
            samples = list(samples)
        if self.given.is_exact:
            prepare_exact(self.given.covariance, self.given.sites)
        else:
            self.given.search.prepare_around(self._tile)
        stages = [self.climbed(*parts) for parts in zip(starts, guides, samples, strict=True)]
        if len(stages) == 1:
            return stages[0]
        values = np.array([-np.inf if x.end.estimate.status == Status.NOT_FINITE else self._merit(x) for x in stages])
        return stages[int(np.argmax(values - LEAD * (np.arange(len(stages)) > 0)))]

    def until_settled(self, stage: Stage) -> Stage:
        """Choose the neighbours again by the metrics that a climb has found, and climb on, until those stay."""
        for search in range(1, MOST_SEARCHES + 1):
            kernel = stage.model.kernel.searching()
            if self.change_of_shape(stage.guide.model.kernel, kernel) < self.same_shape:
                break
            start = replaced(stage.start, kernel=Parameters(stage.start.kernel).with_fixed_of(kernel))
            stage.guide.forget_search()
            stage = stage._replace(start=start, guide=self.given.with_model(replaced(start, kernel=kernel)))
            if search < MOST_SEARCHES or not self._begins_short:
                stage = self.climbed(start, stage.guide, self._sampled(stage.guide, self._few), stage.end)
        return stage

    def last(self, stage: Stage) -> Stage:
        """Climb to the end, on more blocks if there are any."""
        if not self._begins_short:
            return stage
        blocks = self._sampled(stage.guide, self._last_count(stage))
        return self.climbed(stage.start, stage.guide, blocks, stage.end, is_last=True)

    def true_to_far_sites(self, stage: Stage) -> Stage:
        """Climb again around the trend of the far-apart sites, if the close ones have led away from it."""
        start, found, first = stage.start, stage.end.estimate.posterior, np.arange(FAR_APART // self._tile)
        # The β of the start is that of ordinary least squares.
        suspect = self._count > 2 * len(first) and disagree(found.beta - start.beta, found.beta_covariance)
        if not (suspect and is_mostly_gaps(stage.guide)):
            return stage
        blocks = np.asarray(stage.guide.search.blocks(self._tile, self._neighbours, first))
        far = self.climbed(start, stage.guide, blocks).end.estimate
        spread = far.posterior.beta_covariance + found.beta_covariance
        if far.status == Status.NOT_FINITE or not disagree(far.posterior.beta - found.beta, spread):
            return stage
        self._sites = self._sites.with_known_trend(far.posterior.beta - start.beta, start.basis.size)
        return self.last(self.until_settled(self.climbed(start, stage.guide, self._sampled(stage.guide, self._few))))

    def climbed(
        self,
        start: Vecchia,
        guide: ByNeighbours,
        blocks: np.ndarray,
        before: Climbed | None = None,
        is_last: bool = False,
    ) -> Stage:
        """Climb on some blocks."""
        is_short = self._begins_short and len(blocks) <= self._few and not is_last
        enough = ENOUGH * len(Parameters(start.kernel).places) * (is_short or len(blocks) < self._count)
        end = self._climb(start, guide, blocks, before, is_short, enough)
        self._steps += int(end.estimate.steps)
        self._report(self._steps, float(end.estimate.log_likelihood) * self._count / len(blocks))
        return Stage(start, guide, blocks, end)

    def change_of_shape(self, before: Kernel, after: Kernel) -> float:
        """Return how many times more a kernel's search spaces have been stretched one way than another."""
        points = self.given.sites.rows.points
        return float(change_of_shape(*jax.device_get([shape_of(kernel, points) for kernel in (before, after)])))

    def _climb(
        self,
        start: Vecchia,
        guide: ByNeighbours,
        blocks: np.ndarray,
        before: Climbed | None,
        is_short: bool,
        enough: float,
    ) -> Climbed:
        return climb(self._method, start, self._sites, blocks, before, SLACK[not is_short], enough)

    @property
    def _begins_short(self) -> bool:
        """Whether the first climbs stop early, and leave the rest to a last one."""
        return self._few < self._count

    def _merit(self, stage: Stage) -> float:
        """Return what the climbs from several starts are compared by."""
        return stage.end.value

    def _last_count(self, stage: Stage) -> int:
        """Return how many blocks the last climb takes."""
        at_end, point = self.given.with_model(stage.model), np.asarray(self.given.sites.rows.points[:1])
        noise, variance = np.median(at_end.noise_variances()), covariances_with(stage.model.kernel, point[0], point)[0]
        return self._many * (_MORE if noise > _NOISY * (noise + variance) else 1)

    def _sampled(self, guide: ByNeighbours, wanted: int) -> np.ndarray:
        return np.asarray(guide.search.blocks(self._tile, self._neighbours, _sample(self._count, wanted)))


def shape_of(kernel: Kernel, points: Float[AnyArray, "sites d"]) -> list[Float[AnyArray, "probes axes"]]:
    """Return some places in the box of the ordered sites, in each of a kernel's search spaces."""
    xp, d = namespace(points), points.shape[1]
    extent = xp.ptp(points[:FAR_APART], axis=0)
    probes = generator(0).random((8 * d, d)).astype(points.dtype) * xp.where(extent > 0, extent, 1)[None]
    return [space - space[:1] for space in kernel.search_spaces(probes)]


def change_of_shape(before: Sequence[np.ndarray], after: Sequence[np.ndarray]) -> np.ndarray:
    """Return how many times more one result of `shape_of` is stretched one way than another. They may be stacked."""
    change = np.ones(before[0].shape[:-2])
    for pair in zip(before, after, strict=True):
        old, new = (np.nan_to_num(space, posinf=0, neginf=0) for space in pair)
        stretches = np.linalg.svdvals(np.linalg.pinv(old.astype(float), rtol=10 * np.finfo(old.dtype).eps) @ new)
        rank = np.maximum(np.linalg.matrix_rank(old), np.linalg.matrix_rank(new))
        least = np.take_along_axis(stretches, np.maximum(rank - 1, 0)[..., None], axis=-1)[..., 0]
        change = np.maximum(change, stretches[..., 0] / np.maximum(least, 1e-30))
    return change


def _sample(count: int, wanted: int) -> np.ndarray:
    """Choose blocks. Any choice gives an unbiased gradient, so they all count alike.

    The first in the order span the whole region, and decide how gaps are filled. Of the others, half are early ones,
    and half are taken evenly.
    """
    if count <= wanted:
        return np.arange(count)
    first = round(_SPREAD_OUT * wanted)
    chance = 1 / np.arange(first + 1.0, count + 1) + math.log(count / (first + 1)) / count
    for _ in range(20):
        chance = np.minimum(chance * (wanted - first) / chance.sum(), 1)
    return np.r_[:first, first + np.flatnonzero(np.diff(np.floor(np.r_[0, chance.cumsum()] + 1e-6)))]
