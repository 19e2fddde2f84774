"""A model with neighbours and a family, given its data."""

import dataclasses
import functools
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.engines.neighbours.cavities import Cavities
from jaxfrk.engines.neighbours.conditioned import ByNeighbours
from jaxfrk.engines.neighbours.kriging import Kriged, variances_of
from jaxfrk.engines.neighbours.propagation import HALO, HALO_TILE, Pieces, Propagation, StandIns, Sweep
from jaxfrk.engines.neighbours.sites import precision_of
from jaxfrk.families.tilted import Observations
from jaxfrk.kernels.abstract import covariances_with
from jaxfrk.linalg.arrays import AnyArray, is_tracing, namespace, on_host, product, without_gradient
from jaxfrk.linalg.static import replaced
from jaxfrk.models.conditioned import Conditioned
from jaxfrk.models.data import Data, Working
from jaxfrk.models.left_out import LeftOut
from jaxfrk.models.posterior import Posterior
from jaxfrk.models.targets import Moments, Points, Regions, Scale
from jaxfrk.models.trend_prior import BETA_SPREAD, trend_metric

_USABLE = 0.03  # the most that a sweep may still change the stand-ins


@dataclasses.dataclass(frozen=True, eq=False)
class ByPropagation(Conditioned):
    """Expectation propagation finds Gaussian measurements that stand in for the real ones, and the rest is kriging.

    Where they do not settle, the posterior and the log-likelihood are NaN.
    """

    def __post_init__(self) -> None:
        self._move_to_host()

    @functools.cached_property
    def unmeasured(self) -> ByNeighbours:
        """The sites and their searches, with no stand-ins yet."""
        given = ByNeighbours(self.model, without_family(self.data))
        vars(given)["sites"] = given.sites.with_ridge(self._ridge, self.model.basis.size)
        return given

    @functools.cached_property
    def dtype(self) -> np.dtype:
        """The floating-point type of the work."""
        return precision_of(self.model, self.data)

    @functools.cached_property
    def rows(self) -> Observations:
        """The measurements."""
        data, xp = self.data, jnp if is_tracing(self.model, self.data) else np
        size = np.ones(len(data.response)) if data.size is None else data.size
        censored = None if data.censored is None else xp.asarray(data.censored, np.int32)
        error = None if data.std is None else xp.asarray(data.std**2, self.dtype)
        return Observations(xp.asarray(data.response, self.dtype), xp.asarray(size, self.dtype), censored, error)

    @functools.cached_property
    def trend(self) -> Float[AnyArray, " n"]:
        """Xβ in each row, plus any offset."""
        return namespace(self.rows).asarray(product(self._covariates, self.model.beta) + self._offset, self.dtype)

    def propagation(self, guide: ByNeighbours | None = None, blocks: Any = None) -> Propagation:
        """Return the rows in the halos and the blocks that a `guide` chooses, by default the model itself."""
        guide = guide or self.unmeasured
        halos = guide.search.halos(HALO_TILE, max(HALO, self.model.neighbours))
        blocks, sites, rows = guide.blocks if blocks is None else blocks, self.unmeasured.sites, self.rows
        xp, mask, trend = namespace(rows), self.data.mask, self.trend
        counted = xp.ones_like(trend) if mask is None else xp.asarray(mask, self.dtype)
        return Propagation(sites, rows, trend, counted, halos, blocks, self.model.tile)

    def first_stand_ins(self, propagation: Propagation) -> StandIns:
        """Return those from which the sweeps start."""
        pieces, rows = without_gradient(self._pieces), propagation.sites.rows
        if self.model.axes.several_variables:
            variance = variances_of(pieces.covariance, rows)[propagation.sites.rank]
            return without_gradient(propagation.first(pieces.family, variance))
        if is_tracing(self.model, self.data):
            variance = pieces.covariance.variances(rows.at(jnp.zeros(1, np.int32)))
        else:
            variance = covariances_with(self.model.kernel, rows.points[0], rows.points[:1]) + pieces.covariance.noise[0]
        return without_gradient(propagation.first(pieces.family, variance[0].astype(self.dtype)))

    def posterior_given(self, model: Any, propagation: Propagation, stand_ins: StandIns) -> Posterior:
        """Return the posterior under a model with the same β, and the stand-ins as its `working` data."""
        gaussian = ByNeighbours(model, self.unmeasured.data)
        vars(gaussian).update(sites=propagation.sites_with(stand_ins), blocks=propagation.blocks)
        return replaced(gaussian.solved_in_batches().posterior, working=self.working(stand_ins, self._ridge))

    def working(self, stand_ins: StandIns, ridge: Float[AnyArray, "p p"]) -> Working:
        """Return some stand-ins as Gaussian data, beside the precision of the prior on β."""
        data = self.data
        kept = {name: getattr(data, name) for name in ("covariates", "site", "fine_scale_weight", "mask")}
        response, std = self.trend - self._offset + stand_ins.pull / stand_ins.precision, stand_ins.precision**-0.5
        return Working(data.coords, response, std=std, slopes=std[:0], ridge=ridge, **kept)

    def solve(self) -> Posterior:
        propagation, sweep = self._settled
        spoilt = sweep.stand_ins._replace(pull=sweep.stand_ins.pull + _nan_unless_settled(sweep))
        return self.posterior_given(self.model, propagation, spoilt)

    def log_likelihood(self) -> Float[AnyArray, ""]:
        return log_likelihood_of(self._sweep_to_the_end(self.propagation().with_known_trend()))

    def moments(self, where: Points | Regions) -> Moments:
        return self.kriging.moments(where)

    def draws(self, where: Points | Regions, key: Array, count: int, scale: Scale, universal: bool) -> AnyArray:
        return self.kriging.draws(where, key, count, scale, universal)

    def left_out(self) -> LeftOut:
        sweep = self._settled[1]
        return left_out_of(self.trend, sweep.cavities, sweep.stand_ins)

    def coverage(self, coords: Float[AnyArray, "n columns"]) -> Float[AnyArray, " n"]:
        return ByNeighbours(self.model, self.data).coverage(coords)

    def numbers_per_draw(self, points: int) -> int:
        return points + self.model.basis.size

    @functools.cached_property
    def kriging(self) -> ByNeighbours:
        """What predicts for this model: the same one, given the stand-ins."""
        assert self.posterior.working is not None
        return ByNeighbours(self.model, self.posterior.working, self.posterior)

    def with_kriged(self, kriged: Kriged) -> Self:
        """Return a copy that will only be asked for the moments at some points, which have been kriged already."""
        return replaced(self, kriging=self.kriging.with_kriged(kriged))

    @functools.cached_property
    def _pieces(self) -> Pieces:
        return Pieces.of(self.model, self.dtype)

    @functools.cached_property
    def _ridge(self) -> Float[AnyArray, "p p"]:
        """The precision of a weak prior on β, which keeps it finite at a level that has only zeros."""
        metric = trend_metric(self._pieces.family, self.rows.response, self.rows.size, self._covariates, self.data.mask)
        return without_gradient(metric / BETA_SPREAD**2).astype(self.dtype)

    @property
    def _offset(self) -> Any:
        return 0 if self.data.offset is None else self.data.offset

    @property
    def _covariates(self) -> Float[AnyArray, "n p"]:
        covariates = self.data.covariates
        return np.zeros((len(self.data.response), 0), self.dtype) if covariates is None else covariates

    @functools.cached_property
    def _settled(self) -> tuple[Propagation, Sweep]:
        return (propagation := self.propagation()), self._sweep_to_the_end(propagation)

    def _sweep_to_the_end(self, propagation: Propagation) -> Sweep:
        return propagation.settled(self._pieces, self.first_stand_ins(propagation), tolerance_for(self.dtype))


def tolerance_for(dtype: Any) -> float:
    """Return the change of the stand-ins at which the sweeps stop."""
    return max(1e-3, 30 * float(np.finfo(dtype).eps) ** 0.5)


def without_family(data: Data) -> Data:
    """Return the data without what only a family reads. Its response then just holds the place of stand-ins."""
    return replaced(data, size=None, censored=None, std=None)


def log_likelihood_of(sweep: Sweep) -> Float[AnyArray, ""]:
    """Return that of the real measurements, from a sweep with a known trend. It is NaN if that has not settled."""
    return sweep.solved.at_start + sweep.correction + _nan_unless_settled(sweep)


def left_out_of(trend: Float[AnyArray, " n"], cavities: Cavities, stand_ins: StandIns) -> LeftOut:
    """Return, on the host, the cavities of a sweep on the link scale."""
    (mean, variance, alone, _), precision = on_host((cavities, stand_ins.precision))
    unknown = np.where(alone, np.nan, 0)
    return LeftOut(np.asarray(trend) + mean + unknown, variance + unknown, 1 / precision.astype(float))


def has_settled(sweep: Any) -> Any:
    """Say whether the stand-ins are near enough to their fixed point to be used."""
    return sweep.change < _USABLE


def _nan_unless_settled(sweep: Sweep) -> Any:
    return namespace(sweep.change).where(has_settled(sweep), 0, np.nan).astype(sweep.stand_ins.pull.dtype)
