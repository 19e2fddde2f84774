"""Predicting from a dynamic model, and taking in new periods."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfrk.defaults.memory import check_draws, check_numbers
from jaxfrk.encoding.encoder import NewRows
from jaxfrk.errors import JaxfrkError
from jaxfrk.fitting.outcome import Outcome
from jaxfrk.linalg.arrays import AnyArray, ladder
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data
from jaxfrk.models.design import coverage
from jaxfrk.models.dynamic.kalman import kalman_filter
from jaxfrk.models.dynamic.model import Dynamic
from jaxfrk.models.dynamic.smoothing import Smoothed, draw_smoothed, kalman_smoother, predict_smoothed
from jaxfrk.models.dynamic.statespace import Series, as_series
from jaxfrk.models.targets import Regions
from jaxfrk.results.predictive.blocks import as_points, check_reach, in_blocks, point_blocks, region_blocks
from jaxfrk.results.predictive.prediction import Predictive, predictive_class


@dataclasses.dataclass(frozen=True)
class Forecasting(Predictive):
    """What is asked of a dynamic model. A time counts as its nearest period."""

    @staticmethod
    def updated(outcome: Outcome, new: Data) -> Outcome:
        """Add measurements. If all are in new periods, the filter goes on from where it stopped."""
        series, estimate, least = (
            as_series(outcome.data),
            outcome.estimate,
            outcome.encoding.datasets[0].squared_std ** 0.5,
        )
        coords, known = np.column_stack([new.coords[:, :-1], _periods(new.coords)]), series.periods
        new = replaced(
            new, coords=coords, std=None if series.std is None else np.maximum(np.asarray(new.std), 1e-6 * least)
        )
        old = Data(series.coords, series.response, series.covariates, series.std)
        whole = Series.of(jax.tree.map(lambda *parts: np.concatenate(parts), old, new))
        if coords[:, -1].min() < known:
            filtered = kalman_filter(estimate.model, whole)
        else:
            # Sizes are rounded up, so that few programs are compiled.
            padded = jax.tree.map(lambda leaf: leaf.take(np.arange(ladder(len(coords), 8)), 0, mode="clip"), new)
            schedule = np.where(whole.schedule[known:] < 0, -1, whole.schedule[known:] - len(series.response))
            later = Series(padded.coords, padded.response, padded.covariates, padded.std, schedule=schedule)
            filtered = kalman_filter(estimate.model, later, estimate.posterior)
        filtered = jax.device_get(filtered)
        model = replaced(estimate.model, beta=filtered.beta)
        estimate = replaced(estimate, model=model, posterior=filtered, log_likelihood=filtered.log_likelihood)
        estimate = replaced(estimate, left_out=None)
        return replaced(outcome, data=whole, estimate=estimate)

    def _kriged(self, rows: NewRows, report: Callable[[str], None]) -> tuple[np.ndarray, np.ndarray]:
        model, (smoothed, moved) = self.estimate.model, self._smoothed(rows)
        points = as_points(self.data, moved, self.smooth, False)

        def predict(where: Any) -> Any:
            return predict_smoothed(model, smoothed, where, self.universal)

        if rows.at_points:
            return in_blocks(rows, *point_blocks(predict, points, smoothed.loadings.shape[2]), report)
        return in_blocks(rows, *region_blocks(predict, points, rows, smoothed.loadings[..., 0].size), report)

    def _process(self, key: jax.Array, number: int) -> np.ndarray:
        smoothed, rows = self._smoothed(self.rows)
        where = Regions(as_points(self.data, rows, self.smooth, True), rows.row, rows.weight, rows.number)
        check_draws(number, smoothed.loadings[..., 0].size)
        return np.asarray(draw_smoothed(self.estimate.model, smoothed, where, key, number))

    def check_reach(self) -> None:
        check_reach(self.rows, np.asarray(coverage(self.estimate.model.basis, self.rows.coords[:, :-1])))

    def _smoothed(self, rows: NewRows) -> tuple[Smoothed, NewRows]:
        """Smooth the periods of the rows, and number those from the first that is smoothed. Forecasts need no data."""
        series, period, model = as_series(self.data), _periods(rows.coords), self.estimate.model
        known, last = len(series.schedule), int(period.max())
        first = known if period.min() >= known else 0
        count = ladder(last - known + 1, 8) if first else known + (ladder(last - known, 8) if last > known else 0)
        check_numbers(count * model.basis.size * 12 * model.basis.size, "Predict fewer periods ahead.")
        if first:
            empty = jax.tree.map(lambda leaf: leaf[:1], series)
            smoothed = kalman_smoother(
                model, replaced(empty, schedule=np.full((count, 1), -1)), self.estimate.posterior
            )
        else:
            schedule = np.pad(series.schedule, [(0, count - known), (0, 0)], constant_values=-1)
            smoothed = kalman_smoother(model, replaced(series, schedule=schedule))
        return smoothed, rows._replace(coords=np.column_stack([rows.coords[:, :-1], period - first]))


predictive_class.register(Dynamic, lambda _: Forecasting)


def _periods(coords: AnyArray) -> np.ndarray:
    period = np.floor(coords[:, -1] + 0.5)
    if period.min() < 0:
        raise JaxfrkError("A dynamic model begins at the first time of its data. Remove the rows before that.")
    if period.max() > 1e7:
        raise JaxfrkError(f"A row lies {period.max():,.0f} periods after the first. Check its time.")
    return period
