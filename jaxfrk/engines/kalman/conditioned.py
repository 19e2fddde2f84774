"""A dynamic model, given its data."""

import dataclasses
import functools
from typing import Self

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.engines.kalman.filtering import Filtered, dynamic_log_likelihood, kalman_filter
from jaxfrk.engines.kalman.smoothing import Smoothed, draw_smoothed, kalman_smoother, predict_smoothed
from jaxfrk.engines.kalman.statespace import Series, as_series
from jaxfrk.engines.lattices.design import coverage
from jaxfrk.errors import JaxfrkError
from jaxfrk.linalg.arrays import AnyArray, is_tracing, ladder, namespace
from jaxfrk.linalg.room import check_numbers
from jaxfrk.linalg.static import replaced
from jaxfrk.models.chunks import in_fixed_sizes
from jaxfrk.models.conditioned import Conditioned
from jaxfrk.models.data import Data
from jaxfrk.models.left_out import LeftOut, Pulls
from jaxfrk.models.targets import Moments, Points, Regions, Scale

_MOST_PERIODS = 1e7


@dataclasses.dataclass(frozen=True, eq=False)
class ByKalmanFilter(Conditioned):
    """The filter gives the likelihood and the forecasts, and the smoother all else. A time is its nearest period.

    Attributes:
        asked: The first and the last period to predict, if they are known. Forecasts alone need no pass over the data.
    """

    asked: tuple[int, int] | None = None

    def solve(self) -> Filtered:
        return self._smoothed.filtered

    def log_likelihood(self) -> Float[AnyArray, ""]:
        return dynamic_log_likelihood(self.model, as_series(self.data))

    def moments(self, where: Points | Regions) -> Moments:
        predict, where = functools.partial(predict_smoothed, self.model, self._smoothed), self._renumbered(where)
        if isinstance(where, Regions) or is_tracing(self.model, self.data, where) or not len(where.coords):
            return predict(where)
        return in_fixed_sizes(predict, replaced(where, site=None), self._smoothed.loadings.shape[2])

    def draws(self, where: Points | Regions, key: Array, count: int, scale: Scale, universal: bool) -> AnyArray:
        return draw_smoothed(self.model, self._smoothed, self._renumbered(where), key, count)

    def left_out(self) -> LeftOut:
        model, data = self.model, self.data
        mean, variance, _ = self._stationary(Points(data.coords, data.covariates), True)
        fine_scale, whole = float(model.noise.fine_scale), np.asarray(model.variances(data))
        variance = variance - fine_scale - np.asarray(jax.jit(type(model).unreached)(model, data.coords)[0])
        pulls = Pulls(((data.response - mean) / whole)[:, None], (1 - variance / whole) / whole, whole - fine_scale)
        return LeftOut.of(data.response, pulls, np.zeros((0, 0)))

    def coverage(self, coords: Float[np.ndarray, "n columns"]) -> Float[AnyArray, " n"]:
        return coverage(self.model.basis, coords[:, :-1])

    def covering(self, coords: Float[np.ndarray, "n columns"]) -> Self:
        periods = _checked_periods(coords)
        return dataclasses.replace(self, asked=(int(periods.min()), int(periods.max())))

    def with_rows(self, new: Data) -> tuple[Self, Float[AnyArray, ""]]:
        """If all the rows are in new periods, the filter goes on from where it stopped."""
        series, periods = as_series(self.data), _checked_periods(np.asarray(new.coords))
        new = replaced(new, coords=np.column_stack([new.coords[:, :-1], periods]))
        old = Data(series.coords, series.response, series.covariates, series.std)
        whole = Series.of(jax.tree.map(lambda *parts: np.concatenate(parts), old, new))
        if periods.min() < series.periods:
            filtered = kalman_filter(self.model, whole)
        else:
            # Sizes are rounded up, so that few programs are compiled.
            padded = jax.tree.map(lambda leaf: leaf.take(np.arange(ladder(len(periods), 8)), 0, mode="clip"), new)
            schedule = whole.schedule[series.periods :]
            schedule = np.where(schedule < 0, -1, schedule - len(series.response))
            later = Series(padded.coords, padded.response, padded.covariates, padded.std, schedule=schedule)
            filtered = kalman_filter(self.model, later, self.posterior)
        filtered = jax.device_get(filtered)
        return type(self)(self.model, whole, filtered, self.local), filtered.log_likelihood

    @property
    def numbers_per_region(self) -> int:
        return self._smoothed.loadings[..., 0].size

    def numbers_per_draw(self, points: int) -> int:
        return self.numbers_per_region

    @property
    def _first_period(self) -> int:
        """The first period that is smoothed."""
        known = self.data.periods
        return known if self.asked and self.asked[0] >= known and self.known_posterior is not None else 0

    @functools.cached_property
    def _smoothed(self) -> Smoothed:
        series, known = as_series(self.data), self.data.periods
        if self.asked is None:
            return kalman_smoother(self.model, series)
        ahead = self.asked[1] - known
        count = ladder(ahead + 1, 8) if self._first_period else known + (ladder(ahead, 8) if ahead > 0 else 0)
        check_numbers(count * 12 * self.model.basis.size**2, "Predict fewer periods ahead.")
        if self._first_period:
            empty = replaced(jax.tree.map(lambda leaf: leaf[:1], series), schedule=np.full((count, 1), -1))
            return kalman_smoother(self.model, empty, self.known_posterior)
        schedule = np.pad(series.schedule, [(0, count - known), (0, 0)], constant_values=-1)
        return kalman_smoother(self.model, replaced(series, schedule=schedule))

    def _renumbered(self, where: Points | Regions) -> Points | Regions:
        """Count the periods of some points from the first that is smoothed."""
        if isinstance(where, Regions):
            return replaced(where, points=self._renumbered(where.points))
        xp = namespace(where.coords)
        periods = xp.floor(where.coords[:, -1] + 0.5) - self._first_period
        return replaced(where, coords=xp.column_stack([where.coords[:, :-1], periods]))


def _checked_periods(coords: np.ndarray) -> np.ndarray:
    periods = np.floor(coords[:, -1] + 0.5)
    if periods.min() < 0:
        raise JaxfrkError("A dynamic model begins at the first time of its data. Remove the rows before that.")
    if periods.max() > _MOST_PERIODS:
        raise JaxfrkError(f"A row lies {periods.max():,.0f} periods after the first. Check its time.")
    return periods
