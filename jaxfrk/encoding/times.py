"""Times: numbers or dates, each an instant or a period, and the clock that makes them a site's last coordinate."""

import dataclasses
import datetime
import re
from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import is_numeric_dtype

from jaxfrk.encoding.columns import numbers, rows, select
from jaxfrk.errors import JaxfrkError, require, warn
from jaxfrk.geometry.cover import Cover
from jaxfrk.io.cells import means_missing

NUMBERS, NAIVE, ZONED = "numbers", "dates without a time zone", "dates with a time zone"
_DAY_AND_MONTH = re.compile(r"(\d{1,2})[/.-](\d{1,2})[/.-](\d{4})(\b.*)")
_SPAN = re.compile(r"(\d{4}-[^/]+)/(\d{4}-[^/]+)")
_ISO = re.compile(r"(\d{4})-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?):(\d\d)(?::(\d\d))?)?)?")
_CALENDAR, _MILLISECONDS = "dates of the calendar ", "milliseconds since 1970-01-01"
_ADVICE = "Write dates as 1993-01-31, or convert the column with `pd.to_datetime`."
_JITTER = 0.15  # of a step; months and days with a change of summer time are even within this
_SPARSEST = 20  # steps for each time with data, on a regular clock
_MOST_STEPS = 1000  # on any other
_MOST_ENTRIES = 3 * 10**7


class Times(NamedTuple):
    """Each row's start and end, which are equal for an instant and NaN if missing. Dates are days since 1970.

    Attributes:
        closed: Whether the end belongs to the row.
        kind: None if all are missing.
    """

    start: NDArray[np.floating]
    end: NDArray[np.floating]
    closed: NDArray[np.bool_]
    kind: str | None


def read_times(column: pd.Series, known: str | None = None) -> Times:
    """Read numbers, dates, text, and pandas periods or intervals. Dates take the calendar of a `known` kind."""
    calendar = _calendar_of(known)
    if is_numeric_dtype(column):
        values = numbers(column)
        return Times(values, values, np.ones(len(values), bool), NUMBERS if np.isfinite(values).any() else None)
    if column.dtype.kind == "M" and calendar is None and not isinstance(column.dtype, pd.ArrowDtype):
        zone = column.dt.tz
        dates = (column if zone is None else column.dt.tz_convert(None)).to_numpy()  # in any unit, so of any century
        values = (dates - np.datetime64(0, "D")) / np.timedelta64(1, "D")
        return Times(values, values, np.ones(len(values), bool), NAIVE if zone is None else ZONED)
    codes, distinct = pd.factorize(column.astype(object))
    spans, day_first = [], _day_first(column.name, [x.strip() for x in distinct if isinstance(x, str)])
    for code, value in enumerate(distinct):
        try:
            spans.append(_span(value, day_first, calendar))
        except (ValueError, TypeError, OverflowError):
            where = rows(column.index[codes == code])
            raise JaxfrkError(f"Column {column.name!r} has {value!r} in {where}, which is no time. {_ADVICE}") from None
    kind = common_kind(column.name, [span[3] for span in spans])
    start, end, closed = np.array([*(span[:3] for span in spans), (np.nan, np.nan, 1)])[codes].T
    return Times(start, end, closed > 0, kind)


def common_kind(name: object, kinds: list[str | None]) -> str | None:
    """Return the one kind of some times."""
    found = sorted({kind for kind in kinds if kind is not None})
    if len(found) > 1:
        remedy = "Give all a zone, or none." if NUMBERS not in found else "Use one kind throughout."
        raise JaxfrkError(f"The times in {name!r} mix {' and '.join(found)}. {remedy}")
    return found[0] if found else None


def as_column(times: NDArray[np.floating], kind: str | None) -> Any:
    """Undo the reading of instants."""
    if kind == NUMBERS:
        return times
    if (calendar := _calendar_of(kind)) is not None:
        return require("cftime", "raster").num2date(np.round(times * 86_400_000), _MILLISECONDS, calendar)
    dates = pd.DatetimeIndex(np.round(times * 86_400_000).astype(np.int64).astype("datetime64[ms]"))
    return dates.tz_localize("UTC") if kind == ZONED else dates


def _calendar_of(kind: str | None) -> str | None:
    return kind.removeprefix(_CALENDAR) if kind and kind.startswith(_CALENDAR) else None


def _are_dates_as_numbers(times: np.ndarray) -> bool:
    """Say whether ascending numbers are all of the form 19930131, and in more than one month."""
    month, day = times // 100 % 100, times % 100
    valid = (times % 1 == 0) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    return bool(times[0] > 1e7 and times[-1] < 3e7 and valid.all() and times[0] // 100 != times[-1] // 100)


def _day_first(name: object, texts: list[str]) -> bool:
    found = [(int(match[1]), int(match[2]), text) for text in texts if (match := _DAY_AND_MONTH.fullmatch(text))]
    day_first, month_first = (any(date[place] > 12 for date in found) for place in (0, 1))  # type: ignore[operator]
    if day_first and month_first:
        raise JaxfrkError(f"Column {name!r} has both day-first and month-first dates. {_ADVICE}")
    for text in () if day_first or month_first else (text for a, b, text in found if a != b):
        raise JaxfrkError(
            f"In column {name!r}, {text!r} is ambiguous: it reads as day-first and as month-first. {_ADVICE}"
        )
    return day_first


def _span(value: Any, day_first: bool, calendar: str | None) -> tuple[float, float, bool, str | None]:
    if isinstance(value, pd.Period):
        value = pd.Interval(value.start_time, (value + 1).start_time, "left")
    elif isinstance(value, str) and (match := _SPAN.fullmatch(value.strip())):
        (start, kind), end = _instant(match[1], False, calendar), _instant(match[2], False, calendar)[0]
        if re.fullmatch(r"\d+-\d+", match[2]):  # a month or a day counts whole
            end = _instant(str(pd.Period(match[2]) + 1), False, calendar)[0]
        elif len(match[2]) <= 10:
            end += 1
        if end < start:
            raise ValueError("it ends before it starts")
        return start, end, False, kind
    if not isinstance(value, pd.Interval):
        instant, kind = _instant(value, day_first, calendar)
        return instant, instant, True, kind
    (start, kind), (end, _) = _instant(value.left, False, calendar), _instant(value.right, False, calendar)
    return start, end, value.closed_right, kind


def _instant(value: Any, day_first: bool, calendar: str | None) -> tuple[float, str | None]:
    if isinstance(value, str):
        value = value.strip()
        if means_missing(value):
            return np.nan, None
        if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", value):
            return float(value), NUMBERS
        if match := _DAY_AND_MONTH.fullmatch(value):
            month, day = (match[2], match[1]) if day_first else (match[1], match[2])
            value = f"{match[3]}-{int(month):02}-{int(day):02}{match[4]}"
        if not re.search(r"\d{4}", value):
            raise ValueError("it has no year of four digits")
    elif isinstance(value, Real) and np.isfinite(float(value)):
        return float(value), NUMBERS
    elif getattr(value, "calendar", None):
        days = require("cftime", "raster").date2num(value, _MILLISECONDS, value.calendar) / 86_400_000
        ordinary = value.calendar in ("standard", "proleptic_gregorian")
        return float(days), NAIVE if ordinary else _CALENDAR + value.calendar
    elif not isinstance(value, datetime.date | np.datetime64):
        raise TypeError(value)
    if calendar is not None:  # whose days, such as 30 February, pandas may not have
        if (match := _ISO.fullmatch(str(value))) is None:
            parts = pd.Timestamp(value).timetuple()[:6]
        else:
            parts = [int(part or first) for part, first in zip(match.groups(), (0, 1, 1, 0, 0, 0), strict=True)]
        return _instant(require("cftime", "raster").datetime(*parts, calendar=calendar), False, None)
    stamp = pd.Timestamp(value)
    return stamp.timestamp() / 86_400, NAIVE if stamp.tzinfo is None else ZONED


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
        if kind == NUMBERS and _are_dates_as_numbers(times):
            warn(
                f"Column {column!r} seems to hold dates as numbers, such as {times[0]:.0f}, which jump at the end of"
                " each month. Convert them with `pd.to_datetime(..., format='%Y%m%d')`, or write them as 1993-01-31."
            )
        gaps = np.diff(times)
        steps = np.r_[0, np.round(gaps / gaps[gaps < 1.3 * gaps.min()].mean()).cumsum()]
        step, origin = np.polyfit(steps, times - times[0], 1)
        if (
            steps[-1] <= _SPARSEST * len(times)
            and np.abs(times - times[0] - origin - step * steps).max() < _JITTER * step
        ):
            before = np.floor((np.nanmin(start) - times[0] - origin) / step + 1 - _JITTER)
            origin = round(origin / step, 9) * step  # so that exact times keep their first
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

    def own_times(self, tables: Iterable[pd.DataFrame]) -> NDArray[np.floating]:
        """Return the distinct times at which the rows of some tables start. `read` moves them onto whole steps."""
        starts = np.concatenate([read_times(table[self.column], self.kind).start for table in tables])
        return np.unique(starts[np.isfinite(starts)])

    def times_at(self, steps: NDArray[np.floating], own: NDArray[np.floating] | None) -> NDArray[np.floating]:
        """Undo `read`: return the time of each step, which is one of the data's `own` where one lies there."""
        if self.edges is not None:
            return self.edges[steps.astype(int)]
        found = self.origin + steps * self.step
        found = np.where(np.abs(found - found.round()) < 1e-6 * self.step, found.round(), found)
        if own is None:
            return found
        known = self._snapped((own - self.origin) / self.step)
        nearest = np.interp(steps, known, np.arange(len(own))).round().astype(int)
        return np.where(np.isclose(known[nearest], steps, rtol=1e-6, atol=1e-8), own[nearest], found)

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
            after = np.searchsorted(self.edges, end + np.where(closed, slack, -slack))
            stop = np.minimum(after, last + 1)
            if (cut := (stop > first) & ((holding < 0) | (after > stop))).any():
                warn(
                    f"The period in {rows(table.index[cut])} reaches beyond the periods of the BAUs, so only the part"
                    " within them counts. Give `during` more periods, or shorten it."
                )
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
