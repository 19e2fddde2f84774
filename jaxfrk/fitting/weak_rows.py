"""What a model with neighbours needs when each row tells little, as where a calm field lies under much noise.

A prediction then pools hundreds of rows, so its blocks must be wide. And a fine scale that the data cannot tell from
the noise would pass that noise on to the map, so it is counted as noise.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Int

from jaxfrk.engines.neighbours.conditioned import ByNeighbours
from jaxfrk.engines.neighbours.covariance import Covariance, gather
from jaxfrk.engines.neighbours.likelihood import Totals, Whitened, whiten
from jaxfrk.engines.neighbours.model import Vecchia
from jaxfrk.engines.neighbours.sites import OrderedSites
from jaxfrk.engines.neighbours.trend import solve_trend
from jaxfrk.kernels.parameters import Parameters
from jaxfrk.kernels.scales import Scales
from jaxfrk.linalg.arrays import AnyArray, namespace
from jaxfrk.linalg.static import replaced
from jaxfrk.models.noise import Noise
from jaxfrk.priors.abstract import AbstractPrior

_WEAK, _VERY_WEAK = 6.0, 12.0  # pooled rows, from which blocks are wide, and from which sites are pooled too
WIDE = {"tile": 32, "neighbours": 96}
_FEWEST_POOLS = 512
_SHARED = 0.1  # of the noise: the most that a site's white part may be, since a pool forgets it
_NOISY = 0.3  # pooled rows, from which a fine scale may stand for noise
_IDLE = -25.0  # the log of the share of the variance that a scale is left with


class Trial(NamedTuple):
    """How a model does on some blocks.

    Attributes:
        pooled: How many rows' mean is as precise as the field at a usual site, given its block.
    """

    log_likelihood: Any
    pooled: Any

    @classmethod
    def of(cls, given: ByNeighbours, blocks: Int[np.ndarray, "k m"], pool: int = 1) -> Self:
        """Whiten the blocks, as if one site in `pool` stood for the others, with all their precision."""
        covariance = given.covariance._replace(noise=given.covariance.noise / pool)
        blocks = blocks[blocks.max(axis=1) < given.sites.count // pool]
        totals, whitened = whiten(covariance, given.sites, blocks, given.model.tile)
        return cls.of_whitened(covariance, given.model.prior, given.sites, blocks, totals, whitened)

    @classmethod
    def of_whitened(
        cls,
        covariance: Covariance,
        prior: AbstractPrior,
        sites: OrderedSites,
        blocks: Int[AnyArray, "k m"],
        totals: Totals,
        whitened: Whitened,
    ) -> Self:
        """Judge blocks by what `whiten` has returned for them."""
        xp, tile = namespace(whitened), whitened.weights.shape[1]
        ranks = blocks[:, -tile:]
        late = ranks >= ranks.max() // 2  # where the sites of a block are about as dense as they ever get
        variance = xp.where(late, xp.diagonal(whitened.weights[:, :, -tile:], 0, 1, 2), np.nan) ** -2
        noise = gather(covariance.nuggets(sites.rows), ranks)
        solved = solve_trend(prior, totals.with_repeats(sites.repeats, covariance, 0), False)
        pooled = xp.nan_to_num(noise / xp.maximum(variance - noise, 1e-6 * variance))
        return cls(solved.at_posterior, xp.nanmedian(xp.where(late, pooled, np.nan)))

    @property
    def is_weak(self) -> Any:
        """Whether the rows need wide blocks."""
        return self.pooled >= _WEAK

    @property
    def is_noisy(self) -> Any:
        """Whether a fine scale may stand for noise."""
        return self.pooled >= _NOISY

    def spares_a_scale(self, kernel: Scales, without: "Trial") -> Any:
        """Say whether AIC favours the trial `without` one of a kernel's scales."""
        return without.log_likelihood > self.log_likelihood - len(Parameters(kernel).places) / len(kernel.log_range)


def widened(given: ByNeighbours, blocks: Int[np.ndarray, "k m"], trial: Trial) -> Vecchia:
    """Return the model with blocks that are wide enough for its rows, and with pools of sites if none would be."""
    model, pool = given.model, 1
    if not trial.is_weak:
        return model
    one_metric = isinstance(model.kernel, Scales) and not np.ptp(model.kernel.search, axis=0).any()
    if (
        one_metric
        and given.can_pool
        and not given.is_exact
        and given.covariance.noise[0] <= _SHARED * np.median(given.noise_variances())
    ):
        while trial.pooled > _VERY_WEAK and given.sites.count // (2 * pool) >= _FEWEST_POOLS:
            trial = Trial.of(given, blocks, pool := 2 * pool)
    return replaced(model, **WIDE, pool=pool)


def without_idle_scales(given: ByNeighbours, blocks: Int[np.ndarray, "k m"], trial: Trial) -> Vecchia | None:
    """Return a start in which the finest of the default scales count as noise, if AIC does not ask for them."""
    model, simpler = given.model, None
    if not (isinstance(model.kernel, Scales) and trial.is_noisy):
        return None
    for scale in np.argsort(model.kernel.log_range)[:-1]:
        kernel, noise = as_noise(model.kernel, model.noise, scale)
        model = replaced(model, kernel=kernel, noise=noise)
        if not trial.spares_a_scale(kernel, Trial.of(given.with_model(model), blocks)):
            break
        simpler = model
    return simpler


def as_noise(kernel: Scales, noise: Noise, scale: Any) -> tuple[Scales, Noise]:
    """Move the variance of one scale to the noise, on the host."""
    name = "log_error" if noise.log_fine_scale is None else "log_fine_scale"
    log_variance, search = np.array(kernel.log_variance), np.array(kernel.search)
    noise = replaced(noise, **{name: np.asarray(np.logaddexp(getattr(noise, name), log_variance[scale]))})
    log_variance[scale], search[scale] = log_variance.max() + _IDLE, search[np.argmax(kernel.log_range)]
    return replaced(kernel, log_variance=log_variance, search=search), noise
