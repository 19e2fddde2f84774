"""Reading a column of times: numbers or dates, each an instant or a period."""

import datetime
import numbers
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import is_numeric_dtype

from jaxfrk.errors import JaxfrkError
from jaxfrk.tables import columns

NUMBERS, NAIVE, ZONED = "numbers", "dates without a time zone", "dates with a time zone"
_DAY_AND_MONTH = re.compile(r"(\d{1,2})[/.-](\d{1,2})[/.-](\d{4})(\b.*)")
_SPAN = re.compile(r"(\d{4}-[^/]+)/(\d{4}-[^/]+)")
_ADVICE = "Write dates as 1993-01-31, or convert the column with `pd.to_datetime`."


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


def read_times(column: pd.Series) -> Times:
    """Read numbers, dates, text, and pandas periods or intervals."""
    if is_numeric_dtype(column):
        values = columns.numbers(column)
        return Times(values, values, np.ones(len(values), bool), NUMBERS if np.isfinite(values).any() else None)
    if column.dtype.kind == "M":
        zone = column.dt.tz
        values = ((column - pd.Timestamp(0, tz=zone)) / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)
        return Times(values, values, np.ones(len(values), bool), NAIVE if zone is None else ZONED)
    codes, distinct = pd.factorize(column.astype(object))
    spans, day_first = [], _day_first(column.name, [x.strip() for x in distinct if isinstance(x, str)])
    for code, value in enumerate(distinct):
        try:
            spans.append(_span(value, day_first))
        except (ValueError, TypeError, OverflowError):
            where = columns.rows(column.index[codes == code])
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
    return pd.to_datetime(np.round(times * 86_400_000).astype(np.int64), unit="ms", utc=kind == ZONED)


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


def _span(value: Any, day_first: bool) -> tuple[float, float, bool, str | None]:
    if isinstance(value, pd.Period):
        value = pd.Interval(value.start_time, (value + 1).start_time, "left")
    elif isinstance(value, str) and (match := _SPAN.fullmatch(value.strip())):
        last = pd.Period(match[2]) if len(match[2]) <= 10 else None  # a day or a month counts whole
        value = pd.Interval(
            pd.Timestamp(match[1]), pd.Timestamp(match[2]) if last is None else (last + 1).start_time, "left"
        )
    if not isinstance(value, pd.Interval):
        instant, kind = _instant(value, day_first)
        return instant, instant, True, kind
    (start, kind), (end, _) = _instant(value.left, False), _instant(value.right, False)
    return start, end, value.closed_right, kind


def _instant(value: Any, day_first: bool) -> tuple[float, str | None]:
    if isinstance(value, str):
        value = value.strip()
        if not value:
            return np.nan, None
        if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", value):
            return float(value), NUMBERS
        if match := _DAY_AND_MONTH.fullmatch(value):
            month, day = (match[2], match[1]) if day_first else (match[1], match[2])
            value = f"{match[3]}-{int(month):02}-{int(day):02}{match[4]}"
        if not re.search(r"\d{4}", value):
            raise ValueError("it has no year of four digits")
    elif isinstance(value, numbers.Real) and np.isfinite(float(value)):
        return float(value), NUMBERS
    elif not isinstance(value, datetime.date | np.datetime64):
        raise TypeError(value)
    stamp = pd.Timestamp(value)
    return stamp.timestamp() / 86_400, NAIVE if stamp.tzinfo is None else ZONED
