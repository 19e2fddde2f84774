"""Time as the last coordinate of a site: in steps from the first time of the training data."""

import dataclasses
from collections.abc import Iterable
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxfrk.errors import JaxfrkError
from jaxfrk.geometry.cover import Cover
from jaxfrk.tables.columns import select
from jaxfrk.tables.dates import NUMBERS, Times, as_column, common_kind, read_times

_JITTER = 0.15  # of a step; months and days with a change of summer time are even within this
_SPARSEST = 20  # steps for each time with data, on a regular clock
_MOST_STEPS = 1000  # on any other
_MOST_ENTRIES = 3 * 10**7


@dataclasses.dataclass(frozen=True)
class Clock:
    """A period stands for the whole steps that it holds.

    Attributes:
        regular: Whether the training times are whole steps.
        edges: Those of the periods of any BAUs, which are then the steps.
    """

    column: str
    kind: str | None
    origin: float
    step: float
    regular: bool
    edges: NDArray[np.floating] | None = None

    @classmethod
    def of(cls, column: str, tables: Iterable[pd.DataFrame]) -> Self:
        """Find the step of the training data."""
        if not isinstance(column, str):
            raise JaxfrkError(f"`time` takes the name of a column; got {column!r}.")
        parts = [read_times(select(table, [column])[column]) for table in tables]
        start, end = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
        kind, times = common_kind(column, [part.kind for part in parts]), np.unique(start[start == end])
        if len(times) < 2:
            times = np.unique(start[np.isfinite(start)])
        if len(times) < 2:
            raise JaxfrkError(f"Column {column!r} has fewer than two distinct times. Leave `time` out.")
        gaps = np.diff(times)
        steps = np.r_[0, np.round(gaps / gaps[gaps < 1.3 * gaps.min()].mean()).cumsum()]
        step, origin = np.polyfit(steps, times - times[0], 1)
        if (
            steps[-1] <= _SPARSEST * len(times)
            and np.abs(times - times[0] - origin - step * steps).max() < _JITTER * step
        ):
            before = np.floor((np.nanmin(start) - times[0] - origin) / step + 1 - _JITTER)
            return cls(column, kind, float(times[0] + origin + min(before, 0) * step), float(step), True)
        step = min(np.ptp(times) / (len(times) - 1), np.min((end - start)[end > start], initial=np.inf))
        return cls(column, kind, float(np.nanmin(start)), float(max(step, np.ptp(times) / _MOST_STEPS)), False)

    @classmethod
    def over(cls, column: str, periods: Times) -> Self:
        """Make each of these consecutive periods a step."""
        start, end = periods.start, periods.end
        if len(start) < 2 or not np.all(np.diff(start) > 0):
            raise JaxfrkError("The BAUs need two or more periods, in ascending order.")
        edges = np.append(start, end[-1] if end[-1] > start[-1] else 2 * start[-1] - start[-2])
        return cls(column, periods.kind, float(start[0]), float(np.diff(edges).mean()), True, edges)

    def describe(self) -> str:
        """Say what a step is."""
        first = as_column(np.array([self.origin]), self.kind)[0]
        step = f"{self.step:.4g}" + ("" if self.kind == NUMBERS else " days")
        start = f"{first:.6g}" if self.kind == NUMBERS else first.strftime("%Y-%m-%d %H:%M")
        return f"{self.column}, {'regular' if self.regular else 'irregular'}, with steps of {step} from {start}"

    def read(self, table: pd.DataFrame) -> NDArray[np.floating]:
        """Return each row's first step and its number of steps, which is zero outside the periods of any BAUs."""
        start, end, closed, kind = read_times(select(table, [self.column])[self.column], self.kind)
        common_kind(self.column, [self.kind, kind])
        if self.edges is not None:
            slack, last = 1e-6 * self.step, len(self.edges) - 2
            first, holding = np.searchsorted(self.edges, start - slack), np.searchsorted(self.edges, start + slack) - 1
            stop = np.minimum(np.searchsorted(self.edges, end + np.where(closed, slack, -slack)), last + 1)
            found = np.where(stop > first, [first, stop - first], [holding, (holding >= 0) & (holding <= last)]).T
            return np.where(np.isnan(start)[:, None], np.nan, found)
        start, end = (self._snapped((x - self.origin) / self.step) for x in (start, end))
        number = np.where(closed, np.floor(end) + 1, np.ceil(end)) - np.ceil(start)
        return np.where((number > 0) & (end > start), [np.ceil(start), number], [(start + end) / 2, 0 * start + 1]).T

    def _snapped(self, steps: NDArray[np.floating]) -> NDArray[np.floating]:
        return np.where(np.abs(steps - np.round(steps)) < _JITTER * self.regular, np.round(steps), steps.round(9))


def through_time(cover: Cover, times: NDArray[np.floating]) -> Cover:
    """Repeat each entry for every step of its row, as `Clock.read` gives them."""
    first, number = times[cover.row].T
    if number.sum() > _MOST_ENTRIES:
        raise JaxfrkError(f"The rows cover {number.sum():,.0f} sites in space and time. Use fewer or shorter periods.")
    entry = np.repeat(np.arange(len(number)), number.astype(int))
    step, cover = first[entry] + np.arange(len(entry)) - np.searchsorted(entry, entry), cover.take(entry)
    return cover._replace(coords=np.column_stack([cover.coords, step]))
