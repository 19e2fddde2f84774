"""The latent value at each row given the stand-ins of all the other rows, which is called its cavity.

The blocks of the likelihood see only earlier sites, and for weak rows what they imply about leaving one out is too
rough: it can be a negative variance. So a cavity comes from a block of its own, which is a tile of near sites within a
halo of the sites all around it.
"""

from typing import Any, NamedTuple

from jaxtyping import Bool, Float, Int

from jaxfrk.engines.neighbours.covariance import Covariance, gather
from jaxfrk.engines.neighbours.likelihood import in_batches, whiten
from jaxfrk.engines.neighbours.sites import OrderedSites
from jaxfrk.linalg.arrays import AnyArray, namespace, product
from jaxfrk.models.posterior import Posterior

_MOST_LEVERAGE = 0.99


class Halos(NamedTuple):
    """Blocks whose tiles hold every site once.

    Attributes:
        blocks: The ranks of the sites in a halo, followed by those of its tile.
        place: Where each site lies among all the tiles.
    """

    blocks: Int[AnyArray, "k m"]
    place: Int[AnyArray, " sites"]


class Cavities(NamedTuple):
    """For each row, the mean and the variance of its latent value less the model's trend.

    Attributes:
        alone: Whether the row alone determines a coefficient of the trend.
        site_precision: For each site, one over the variance of its stand-ins' mean, given the other sites.
    """

    mean: Float[AnyArray, " n"]
    variance: Float[AnyArray, " n"]
    alone: Bool[AnyArray, " n"]
    site_precision: Float[AnyArray, " sites"]


def cavities(
    covariance: Covariance,
    sites: OrderedSites,
    precision: Float[AnyArray, " n"],
    halos: Halos,
    tile: int,
    coefficients: Posterior,
) -> Cavities:
    """Leave out each row's site, put the other rows of that site back, and integrate the coefficients out.

    `precision` is that of each row's stand-in, and `coefficients` their posterior, with β measured from the model's.
    """
    pulls = gather(_pulls(covariance, sites, halos.blocks, tile), halos.place)
    xp, rank, own = namespace(pulls, coefficients), sites.rank, precision[:, None]
    site_precision = xp.where(sites.rows.label < 0, 1, pulls[:, -1])
    error = sites.rows.error
    variance = xp.maximum(1 / site_precision - error, 8 * xp.finfo(error.dtype).eps * error)[rank, None]
    kriged = (sites.columns - pulls[:, :-1] / site_precision[:, None])[rank]
    if sites.shared:
        total = 1 / error[rank, None]
        shrink = 1 / (1 + variance * xp.maximum(total - own, 0))
        kriged = shrink * (kriged + variance * (total * sites.columns[rank] - own * sites.measured))
        variance = shrink * variance

    (r, p), unexplained = coefficients.gain.shape, sites.measured - kriged
    of_basis, of_trend = unexplained[:, :r], unexplained[:, r : r + p]
    mean = kriged[:, -1] + product(of_basis, coefficients.mean) + product(of_trend, coefficients.beta)
    of_trend = of_trend - product(of_basis, coefficients.gain)
    by_basis = xp.sum(product(of_basis, coefficients.covariance) * of_basis, axis=1)
    by_trend = xp.sum(product(of_trend, coefficients.beta_covariance) * of_trend, axis=1)
    # The coefficients have seen the row itself, which its leverage takes out again.
    total = variance[:, 0] + 1 / precision
    leverage = xp.minimum((by_basis + by_trend) / total, _MOST_LEVERAGE)
    odds = leverage / (1 - leverage)
    alone = by_trend > _MOST_LEVERAGE * xp.maximum(total - by_basis, (1 - _MOST_LEVERAGE) * total)
    return Cavities(mean - odds * (sites.measured[:, -1] - mean), variance[:, 0] + odds * total, alone, site_precision)


def _pulls(covariance: Covariance, sites: OrderedSites, blocks: Int[AnyArray, "k m"], tile: int) -> Any:
    """Return, for each site of the tiles, C⁻¹V beside the diagonal of C⁻¹, where C is its block's covariance."""
    parts = []
    for batch in in_batches(blocks, covariance, sites):
        weights, columns = whiten(covariance, sites, batch, tile)[1]
        xp, own = namespace(weights), weights[:, :, -tile:].swapaxes(1, 2)
        parts.append(xp.concatenate([product(own, columns), xp.sum(own**2, axis=2, keepdims=True)], axis=2))
    return xp.concatenate(parts).reshape(len(blocks) * tile, -1)
