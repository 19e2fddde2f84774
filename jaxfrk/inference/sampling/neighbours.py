"""The posterior of a model with neighbours, in coordinates in which it is nearly standard normal."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.engines.neighbours.conditioned import ByNeighbours
from jaxfrk.engines.neighbours.covariance import Covariance
from jaxfrk.engines.neighbours.ensemble import log_terms
from jaxfrk.engines.neighbours.likelihood import Totals, Whitened, total_of_blocks, whiten
from jaxfrk.engines.neighbours.sites import OrderedSites
from jaxfrk.engines.neighbours.transport import Transport
from jaxfrk.engines.neighbours.with_family import ByPropagation
from jaxfrk.families.tilted import Observations
from jaxfrk.inference.loop import Estimate
from jaxfrk.inference.sampling.hyperpriors import sample_kernel, semivariances, standard_normal
from jaxfrk.inference.sampling.posteriors import AbstractTarget, Drawn
from jaxfrk.kernels.parameters import FlatKernel
from jaxfrk.linalg.arrays import AnyArray, matmul
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.decompositions import inverse_cholesky
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data
from jaxfrk.models.left_out import LeftOut
from jaxfrk.priors.abstract import dense_precision

_AT_ONCE = 2**20  # entries of blocks, up to which a gradient keeps them all
_PAIRS, _CANDIDATES = 16, 4096
_LEAST_LEVEL = 1e-3  # of the variance of the trend's level, that does not follow the field's


class AbstractWithNeighbours(AbstractTarget):
    """The coefficients γ = (η, β less the fit's) are standardised by their Gaussian distribution given the parameters.

    `plan` holds the blocks. The start has no kernel, since that is kept flat, and `fitted` has only β for its model.

    Attributes:
        pairs: Of points, over whose distances the data tell most exactly how much the field changes.
    """

    kernel: FlatKernel
    sites: OrderedSites
    pairs: Float[AnyArray, "2 pairs d"]
    kept: ClassVar[int] = 500

    def __init__(self, start: Any, given: ByNeighbours, fitted: Estimate, priors: Mapping[str, Any], beta_map: Any):
        start = replaced(start, tile=given.model.tile, neighbours=given.model.neighbours, deformation=None)
        self.pairs = _telling_pairs(given, fitted.left_out or given.left_out())
        fitted = replaced(fitted, model=given.model.beta, left_out=None)
        super().__init__(given.blocks, replaced(start, kernel=None), given.data, fitted, priors, beta_map)
        self.kernel, self.sites = FlatKernel.of(start.kernel), given.sites

    def parts(self, model: Any) -> dict[str, Any]:
        return super().parts(model) | {"kernel": FlatKernel.of(model.kernel).values}

    def _parameters(self) -> Any:
        return replaced(super()._parameters(), kernel=sample_kernel(self.kernel.kernel(), self.pairs, self.priors))

    def _whitened(self, covariance: Covariance, sites: OrderedSites) -> tuple[Totals, Whitened]:
        blocks = self.plan
        chunk = min(len(blocks), max(_AT_ONCE // blocks.shape[1] ** 2, 1))
        return whiten(covariance, sites, blocks, self.start.tile, chunk)  # type: ignore[attr-defined]

    def _coefficients(self, model: Any, square: Array, level: Any = None) -> tuple[Any, Array, Array]:
        """Draw γ, given V'D⁻¹V. Return the model with its β, and γ, and the log of its prior times the Jacobian.

        `level` may hold a direction of γ, and a function from the variance along it to one that is more nearly right.
        """
        r, p, prior = model.basis.size, len(model.beta), jnp.zeros((), square.dtype)
        precision, pull = square[: r + p, : r + p], square[: r + p, -1]
        if r:
            precision = precision.at[:r, :r].add(of_basis := dense_precision(model.prior))
        free = r if self._trend_is_bounded else r + p
        given = self._trend() - self.fitted.model if self._trend_is_bounded else pull[:0]
        root, white = inverse_cholesky(precision[:free, :free]), standard_normal("coefficients", free)
        mean = matmul(matmul(root, pull[:free] - matmul(precision[:free, free:], given)), root)
        spread, log_density = matmul(white, root), jnp.sum(white**2 / 2 + jnp.log(jnp.diagonal(root)))
        if level is not None and not self._trend_is_bounded:
            pulled = matmul(precision, direction := level[0])
            variance = 1 / matmul(direction, pulled)
            gain = jnp.sqrt(level[1](variance) / variance)
            spread, log_density = (
                spread + (gain - 1) * variance * matmul(pulled, spread) * direction,
                log_density + jnp.log(gain),
            )
        drawn = jnp.append(mean + spread, given)
        if r:
            prior = (
                -jnp.sum(jnp.log(jnp.diagonal(inverse_cholesky(of_basis))))
                - matmul(drawn[:r], matmul(of_basis, drawn[:r])) / 2
            )
        return replaced(model, beta=self.fitted.model + drawn[r:]), drawn, log_density + prior

    @staticmethod
    def _mixing(drawn: Array, columns: int) -> Array:
        """Return the combination of the columns of the sites that is left to the field."""
        return jnp.append(jnp.pad(-drawn, (0, columns - len(drawn) - 1)), 1)


class Correlated(AbstractWithNeighbours):
    """For Gaussian data, whose field is integrated out."""

    def __init__(self, start: Any, data: Data, fitted: Estimate, priors: Mapping[str, Any], beta_map: Any):
        super().__init__(start, ByNeighbours(fitted.model.stationary, data), fitted, priors, beta_map)

    def __call__(self) -> Drawn:
        model = self._parameters()
        covariance = Covariance.of(model.kernel, model.noise, self.sites.columns.dtype)
        totals = self._whitened(covariance, self.sites)[0].with_repeats(self.sites.repeats, covariance)
        model, drawn, log_density = self._coefficients(model, square := jnp.asarray(totals.square))
        mixing = self._mixing(drawn, len(square))
        self._finish(model, log_density - (totals.log_det + matmul(mixing, matmul(square, mixing))) / 2)
        return model, drawn[: model.basis.size], drawn[:0]


class Transported(AbstractWithNeighbours):
    """For a family. The field at the sites is drawn too, through a `Transport` that the fit's stand-ins shape.

    Attributes:
        trend: That of the fit in each row, with any offset.
        square: V'D⁻¹V of the stand-ins, at the fitted parameters.
        level: The γ that raises all the rows by 1, if there is one.
        level_variance: How far the field's own level varies, at the fitted parameters.
    """

    transport: Transport
    rows: Observations
    trend: Float[AnyArray, " n"]
    square: Float[AnyArray, "c c"]
    level: Float[AnyArray, " r+p"] | None
    level_variance: Any
    site_count: int = eqx.field(static=True)

    def __init__(self, start: Any, data: Data, fitted: Estimate, priors: Mapping[str, Any], beta_map: Any):
        conditioned = ByPropagation(fitted.model.stationary, data, fitted.posterior)
        super().__init__(start, given := conditioned.kriging, fitted, priors, beta_map)
        sites, model, r = given.sites, given.model, given.model.basis.size
        self.transport, self.rows, self.trend = Transport.of(given), conditioned.rows, conditioned.trend
        self.plan, self.site_count = self.transport.blocks, int(sites.count)
        totals = total_of_blocks(given.covariance, sites, given.blocks, model.tile)
        ridge = np.pad(np.asarray(self.beta_precision), (r, len(totals.square) - r - len(model.beta)))
        self.square = totals.with_repeats(sites.repeats, given.covariance).square + ridge
        covariates = np.asarray(sites.measured[:, r : r + len(model.beta)])
        raising = np.linalg.lstsq(covariates, np.ones(len(covariates)))[0]
        self.level = np.pad(raising, (r, 0)) if np.allclose(covariates @ raising, 1) else None
        exact = sites.rows._replace(error=0 * sites.rows.error), np.ones_like(sites.columns[:, :1])
        self.sites = replaced(sites, on_device=exact)
        self.level_variance = 1 / total_of_blocks(given.covariance, self.sites, given.blocks, model.tile).square[0, 0]

    def __call__(self) -> Drawn:
        model, measured = self._parameters(), jnp.asarray(self.sites.measured)
        totals, whitened = self._whitened(Covariance.of(model.kernel, model.noise, measured.dtype), self.sites)

        def level_variance(as_fitted: Array) -> Array:
            """The field and the trend share the map's level, so the trend's is as uncertain as the field's."""
            return jnp.maximum(as_fitted - self.level_variance, _LEAST_LEVEL * as_fitted) + 1 / totals.square[0, 0]

        level = None if self.level is None else (jnp.asarray(self.level), level_variance)
        model, drawn, log_density = self._coefficients(model, jnp.asarray(self.square), level)
        white, mixing = standard_normal("whitened", self.site_count), self._mixing(drawn, measured.shape[1])
        field, of_field = self.transport.field(jnp.asarray(whitened.weights), mixing, white)
        latent = self.trend + matmul(measured[:, : len(drawn)], drawn) + field[self.sites.rank]
        of_rows = jnp.sum(log_terms(model.family, self.rows, latent), where=self.data.mask)
        self._finish(model, log_density + of_field + jnp.sum(white**2) / 2 + of_rows)
        return model, drawn[: model.basis.size], field


def _telling_pairs(given: ByNeighbours, left_out: LeftOut) -> np.ndarray:
    """Choose pairs of sites between which the fitted field changes about as much as it is uncertain at a row."""
    blocks, points = np.asarray(given.blocks), np.asarray(given.sites.rows.points)
    blocks = blocks[np.unique(np.geomspace(1, len(blocks), 4 * _PAIRS).astype(int)) - 1]
    ranks = np.array(np.broadcast_arrays(blocks[:, -given.model.tile, None], blocks)).reshape(2, -1)
    pairs = points[ranks[:, (ranks[1] >= 0) & (ranks[0] != ranks[1])]]
    changes = np.asarray(
        _semivariances(given.covariance.kernel, np.resize(pairs.swapaxes(0, 1), (_CANDIDATES, 2, points.shape[1])))
    )
    distance = np.abs(np.log(np.maximum(changes[: pairs.shape[1]], 1e-300) / (2 * np.nanmedian(left_out.variance))))
    return pairs[:, np.resize(np.argsort(distance)[:_PAIRS], _PAIRS)]


@program(light=True)
def _semivariances(flat: FlatKernel, pairs: Array) -> Array:
    return semivariances(flat.kernel(), *pairs.swapaxes(0, 1))
