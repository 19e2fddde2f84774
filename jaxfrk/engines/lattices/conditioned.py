"""A model with a basis, given its data."""

import functools
from typing import Self

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from jaxfrk.engines.lattices.design import coverage
from jaxfrk.engines.lattices.left_out import footprint_pulls, point_pulls
from jaxfrk.engines.lattices.likelihood import planned_log_likelihood
from jaxfrk.engines.lattices.periods import with_periods
from jaxfrk.engines.lattices.plan import Plan
from jaxfrk.engines.lattices.prediction import predict_points, predict_regions
from jaxfrk.engines.lattices.simulation import draw
from jaxfrk.engines.lattices.solving import factorise
from jaxfrk.engines.lattices.sums import Summed
from jaxfrk.engines.lattices.working import approximate, row_offsets
from jaxfrk.linalg.arrays import AnyArray, is_tracing, resized
from jaxfrk.linalg.solver import AbstractFactor
from jaxfrk.linalg.static import replaced
from jaxfrk.models.chunks import in_fixed_sizes
from jaxfrk.models.conditioned import Conditioned
from jaxfrk.models.data import Data, Working, padded_columns
from jaxfrk.models.left_out import LeftOut, Pulls
from jaxfrk.models.padding import padded, padded_rows, with_columns
from jaxfrk.models.posterior import Posterior
from jaxfrk.models.targets import Moments, Points, Regions, Scale

_MOST_PADDED = 2**13  # training rows
_GAUSSIAN = "coords", "response", "covariates", "std", "site", "fine_scale_weight", "source", "footprints"


class OnLattices(Conditioned):
    """One factorisation of the precision of the coefficients serves everything.

    With a family, the measurements are first replaced by the Gaussian ones that stand in for them.
    """

    def solve(self) -> Posterior:
        return approximate(self._plan, self.model, self.data) if self._needs_stand_ins else self._factorised[0]

    def log_likelihood(self) -> Float[AnyArray, ""]:
        return planned_log_likelihood(self._plan, self.model, self.data)

    def moments(self, where: Points | Regions) -> Moments:
        model, data = self.model, self._gaussian_data
        if isinstance(where, Regions):
            return predict_regions(self._plan, model, data, where, *self._factorised)
        pattern, posterior, p = model.planner().pattern, self.posterior, len(model.beta)
        if is_tracing(model, data, where, posterior) or not len(where.coords):
            return predict_points(pattern, model, data, where, posterior)
        (data, points), columns = _in_common_shape(data, where), padded_columns(p)
        points = replaced(points, covariates=resized(points.design(p), columns))
        posterior = replaced(posterior, working=None).with_columns(columns)
        *known, posterior = jax.device_put(
            (pattern, with_columns(model, columns), data.with_columns(columns), posterior)
        )
        predict = functools.partial(predict_points, *known, posterior=posterior)
        moments = in_fixed_sizes(predict, points, model.basis.width)
        return moments._replace(by_trend=moments.by_trend[:, :p])

    def draws(self, where: Points | Regions, key: Array, count: int, scale: Scale, universal: bool) -> AnyArray:
        return draw.as_kind(brief=self.model.solver == "dense")(
            self._plan, self.model, self._gaussian_data, where, key, count, scale, universal
        )

    def left_out(self) -> LeftOut:
        gaussian, posterior, p = self._gaussian_data, replaced(self.posterior, working=None), len(self.model.beta)
        model, data = replaced(self.model, family=None), Data(**{name: getattr(gaussian, name) for name in _GAUSSIAN})
        pattern = model.planner().pattern
        if data.footprints is None:
            model, data = padded(model, data)
            pulls = jax.device_get(point_pulls(pattern, model, data, posterior.with_columns(len(model.beta))))
            pulls = pulls._replace(columns=pulls.columns[:, [*range(p), -1]])
            pulls = Pulls._make(part[: gaussian.points] for part in pulls)
            return LeftOut.of(gaussian.response, pulls, posterior.beta_covariance)
        parts = point_pulls(pattern, model, data, posterior), footprint_pulls(self._plan, model, gaussian)
        pulls = Pulls._make(map(np.concatenate, zip(*parts, strict=True)))
        offsets = row_offsets(self._plan, self.model, self.data, self.posterior) if self._needs_stand_ins else 0
        return LeftOut.of(gaussian.response + np.asarray(offsets), pulls, posterior.beta_covariance)

    def coverage(self, coords: Float[np.ndarray, "n columns"]) -> Float[AnyArray, " n"]:
        return coverage(self.model.basis, coords)

    def covering(self, coords: Float[np.ndarray, "n columns"]) -> Self:
        model, data = with_periods(self.model, self._gaussian_data, coords)
        return self if model is self.model else type(self)(model, data, None, self.local)

    def coefficient_covariance(self) -> scipy.sparse.csr_array:
        pattern = self.model.planner().pattern
        entries = np.asarray(self.posterior.covariance) / (1 + (pattern.rows == pattern.columns))
        half = scipy.sparse.csr_array((entries, (pattern.rows, pattern.columns)))
        return half + half.T

    @property
    def numbers_per_region(self) -> int:
        return max(self.model.basis.size, len(self.data.coords))

    @property
    def _plan(self) -> Plan:
        return self.model.plan(self.data)

    @property
    def _needs_stand_ins(self) -> bool:
        return self.model.family is not None and not isinstance(self.data, Working)

    @property
    def _gaussian_data(self) -> Data:
        return (self.posterior.working or self.data) if self._needs_stand_ins else self.data

    @functools.cached_property
    def _factorised(self) -> tuple[Posterior, AbstractFactor]:
        return factorise(self._plan, self.model, self._gaussian_data)


def _in_common_shape(data: Data, points: Points) -> tuple[Data, Points]:
    """Let fits to different numbers of rows share one compiled prediction."""
    if points.site is None:
        return Data(points.coords[:0], points.coords[:0, 0]), points
    if data.footprints is not None or isinstance(data, Summed) or len(data.response) > _MOST_PADDED:
        return data, points
    rows, sites = padded_rows(data), len(data.coords)
    return data.padded(rows), replaced(points, site=np.where(points.site < sites, points.site, rows))
