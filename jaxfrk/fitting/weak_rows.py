"""What a model with neighbours needs when each row tells little, as where a calm field lies under much noise.

A prediction then pools hundreds of rows, so its blocks must be wide. And a fine scale that the data cannot tell from
the noise would pass that noise on to the map, so it is counted as noise.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Int

from jaxfrk.engines.neighbours.conditioned import ByNeighbours
from jaxfrk.engines.neighbours.likelihood import whiten
from jaxfrk.engines.neighbours.model import Vecchia
from jaxfrk.engines.neighbours.trend import solve_trend
from jaxfrk.kernels.parameters import Parameters
from jaxfrk.kernels.scales import Scales
from jaxfrk.linalg.static import replaced

_WEAK, _VERY_WEAK = 6.0, 12.0  # pooled rows, from which blocks are wide, and from which sites are pooled too
_WIDE = {"tile": 32, "neighbours": 96}
_FEWEST_POOLS = 512
_SHARED = 0.1  # of the noise: the most that a site's white part may be, since a pool forgets it
_NOISY = 0.3  # pooled rows, from which a fine scale may stand for noise
_IDLE = -25.0  # the log of the share of the variance that a scale is left with


class Trial(NamedTuple):
    """How a model does on some blocks.

    Attributes:
        pooled: How many rows' mean is as precise as the field at a usual site, given its block.
    """

    log_likelihood: float
    pooled: float

    @classmethod
    def of(cls, given: ByNeighbours, blocks: Int[np.ndarray, "k m"], pool: int = 1) -> Self:
        """Whiten the blocks, as if one site in `pool` stood for the others, with all their precision."""
        covariance = given.covariance._replace(noise=given.covariance.noise / pool)
        tile, error = given.model.tile, covariance.noise[1]
        blocks = blocks[blocks.max(axis=1) < given.sites.count // pool]
        totals, whitened = whiten(covariance, given.sites, blocks, tile)
        ranks = blocks[:, -tile:]
        late = ranks >= ranks.max() // 2  # where the sites of a block are about as dense as they ever get
        variance = np.diagonal(whitened.weights[:, :, -tile:], 0, 1, 2)[late] ** -2
        noise = given.noise_variances()[ranks[late]] / pool
        solved = solve_trend(given.model.prior, np.zeros(0), totals.with_repeats(given.sites.repeats, error, 0), False)
        return cls(float(solved.at_posterior), float(np.median(noise / np.maximum(variance - noise, 1e-6 * variance))))


def widened(given: ByNeighbours, blocks: Int[np.ndarray, "k m"], trial: Trial) -> Vecchia:
    """Return the model with blocks that are wide enough for its rows, and with pools of sites if none would be."""
    model, pool = given.model, 1
    if trial.pooled < _WEAK:
        return model
    one_metric = isinstance(model.kernel, Scales) and not np.ptp(model.kernel.search, axis=0).any()
    if one_metric and not given.is_exact and given.covariance.noise[0] <= _SHARED * np.median(given.noise_variances()):
        while trial.pooled > _VERY_WEAK and given.sites.count // (2 * pool) >= _FEWEST_POOLS:
            trial = Trial.of(given, blocks, pool := 2 * pool)
    return replaced(model, **_WIDE, pool=pool)


def without_idle_scales(given: ByNeighbours, blocks: Int[np.ndarray, "k m"], trial: Trial) -> Vecchia | None:
    """Return a start in which the finest of the default scales count as noise, if AIC does not ask for them."""
    model, simpler = given.model, None
    if not isinstance(model.kernel, Scales) or trial.pooled < _NOISY:
        return None
    name = "log_error" if model.noise.log_fine_scale is None else "log_fine_scale"
    lead = len(Parameters(model.kernel).places) / len(model.kernel.log_range)  # the parameters of one scale
    for scale in np.argsort(model.kernel.log_range)[:-1]:
        log_variance = np.array(model.kernel.log_variance)
        noise = replaced(
            model.noise, **{name: np.asarray(np.logaddexp(getattr(model.noise, name), log_variance[scale]))}
        )
        log_variance[scale] = log_variance.max() + _IDLE
        search = np.array(model.kernel.search)
        search[scale] = search[np.argmax(model.kernel.log_range)]
        model = replaced(model, kernel=replaced(model.kernel, log_variance=log_variance, search=search), noise=noise)
        other = Trial.of(given.with_model(model), blocks)
        if not other.log_likelihood > trial.log_likelihood - lead:
            break
        simpler = model
    return simpler
