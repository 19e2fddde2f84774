"""Numbers that are not data: codes for "missing", such as −9999, found by their form and by how far out they lie."""

import enum
import itertools
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from jaxfrk.errors import JaxfrkError, warn

Missing: TypeAlias = str | float | Sequence[float]  # the option, as a user gives it
Codes: TypeAlias = tuple[float, ...] | None  # those that it names, or None to look for them

# Significant digits, so that 99.99 and 327.67 match too: nines, one digit again and again, the ends of integer types.
_PLAIN_CODE = re.compile(r"9{3,}\d{0,2}|(\d)\1{3,}|3276[678]|6553[45]|2147484|4294967|1797693")
_SHORT_CODE = re.compile(r"99?|(\d)\1\1|12[78]|25[45]")  # which real values match more often
_FILLS = 1e15, 3.5e38  # between which any far value is a fill, such as 1e20 or the largest float32
_MOST_AT_AN_END = 4  # different codes in one column
_FEWEST_OTHERS = 10  # different values, to show what is usual in a column
_APART, _FAR = 0.1, 3.0  # times the range of the other values
_UNLIKELY = 1e-3


class Sign(enum.IntEnum):
    """What makes a far value a code. Each level includes those before it."""

    DIGITS = 1  # as in −9999, 8888, 32767 or 1e20
    REPEATS = 2  # it occurs several times, and the values nearest to it do not
    ROUNDNESS = 3  # it has far fewer digits than they have


def read_missing(missing: Missing) -> Codes:
    """Check the option `missing`."""
    if isinstance(missing, str) and missing in ("auto", "none"):
        return None if missing == "auto" else ()
    listed: list[Any] = list(missing) if isinstance(missing, list | tuple | np.ndarray) else [missing]
    if not all(isinstance(code, numbers.Real) and np.isfinite(float(code)) for code in listed):
        raise JaxfrkError(f"`missing` takes 'auto', 'none', or the numbers that mean a missing value; got {missing!r}.")
    return tuple(map(float, listed))


def without_codes(
    table: pd.DataFrame,
    signs: Mapping[Any, Sign],
    codes: Codes = None,
    accepted: Mapping[str, Sequence[float]] | None = None,
    true_zeros: Sequence[str] = (),
) -> pd.DataFrame:
    """Return a table with NaN in place of the codes in some columns. Those that had to be found get a warning.

    Args:
        table: It is not changed.
        signs: For each column to look in, the weakest sign that counts there.
        codes: Those that the user has named, which are then the only ones.
        accepted: For some columns, the least and the largest of the values that are known to be data.
        true_zeros: The columns in which a zero is always data.
    """
    cleaned = table
    for place, name in enumerate(table.columns):
        if name not in signs or (values := _as_floats(column := table.iloc[:, place])) is None:
            continue
        if codes is None:
            found = find_codes(values, signs[name], (accepted or {}).get(name, ()), name in true_zeros)
            coded = np.isin(values, found)
        else:
            coded = np.any([np.isclose(values, code, rtol=1e-7, atol=0) for code in codes], axis=0)
        if not coded.any():
            continue
        if codes is None:
            noun, labels = table.index.name or "row", table.index[coded][:5].tolist()
            warn(
                f"Column {name!r} has {' and '.join(f'{code:.7g}' for code in found)}, far from all its other values,"
                f" in {coded.sum():,} of {len(coded):,} rows ({noun} {', '.join(map(repr, labels))}). That is read as"
                " a code for a missing value. If it is real, pass missing='none' (--missing none)."
            )
        cleaned = table.copy(deep=False) if cleaned is table else cleaned
        cleaned.isetitem(place, column.mask(coded).array)
    return cleaned


def has_codes(
    columns: Mapping[str, np.ndarray],
    signs: Mapping[Any, Sign],
    accepted: Mapping[str, Sequence[float]] | None = None,
    true_zeros: Sequence[str] = (),
) -> bool:
    """Say whether `without_codes` would find any in some columns of floats."""
    asked = ((name, x) for name, x in columns.items() if name in signs and x.dtype == float)
    return any(find_codes(x, signs[name], (accepted or {}).get(name, ()), name in true_zeros) for name, x in asked)


def find_codes(values: np.ndarray, sign: Sign, accepted: Sequence[float] = (), true_zero: bool = False) -> list[float]:
    """Return the codes among a column's values. The other arguments are as in `without_codes`."""
    values = values[np.isfinite(values)]
    distinct, counts = np.unique(np.concatenate([values, accepted]), return_counts=True)
    found: list[float] = []
    if _has_even_ends(distinct):
        return found
    for side in (1, -1, 1):  # the top again, since a code at the bottom may have hidden one there
        ordered, repeats = side * distinct[::side], counts[::side]
        for number in range(min(_MOST_AT_AN_END, len(ordered) - 1), 0, -1):
            others, candidates = ordered[:-number], ordered[-number:]
            if len(accepted) and candidates[0] <= np.max(side * np.asarray(accepted)):
                continue
            if 0 in candidates and (true_zero or 3 * counts[distinct == 0].sum() > len(values)):
                continue
            if all(
                _is_code(x, k, others, repeats[:-number], side, sign)
                for x, k in zip(candidates, repeats[-number:], strict=True)
            ):
                found += (side * candidates + 0.0).tolist()
                distinct, counts = (each[~np.isin(distinct, found)] for each in (distinct, counts))
                break
    return found


def far_values(values: np.ndarray) -> np.ndarray:
    """Mark the few values that lie far beyond all the others, whatever their form."""
    distinct, far = np.unique(values), np.zeros(len(values), bool)
    for side in () if _has_even_ends(distinct) else (1, -1):
        ordered = side * distinct[::side]
        for number in range(1, min(2 * _MOST_AT_AN_END, len(ordered) - _FEWEST_OTHERS) + 1):
            beyond = side * values >= ordered[-number] if _is_far(ordered[-number], ordered[:-number], _FAR) else False
            far |= beyond & (_FEWEST_OTHERS * np.sum(beyond) <= len(values))
    return far


def _has_even_ends(ascending: np.ndarray) -> bool:
    """Say, quickly, that none of these distinct values stands apart. It is so for nearly every column."""
    few = 2 * _MOST_AT_AN_END + 1
    if len(ascending) < 4 * few:
        return False
    low, high = ascending[:few].tolist(), ascending[-few:].tolist()
    widest = max(after - before for end in (low, high) for before, after in itertools.pairwise(end))
    if max(-low[0], high[-1]) < 9:  # no code is so small that its digits alone give it away
        return widest <= high[0] - low[-1]
    return widest <= _APART * (high[0] - low[-1]) and not low[0] < 0 <= low[-1]


def _is_code(value: float, count: int, others: np.ndarray, other_counts: np.ndarray, side: int, sign: Sign) -> bool:
    """Judge a value above all the ascending `others`. With `side` −1, all have been negated."""
    digits, unit = _digits(value)
    gap, lone_negative = value - others[-1], side < 0 and others[-1] <= 0 < value
    is_plain = (abs(value) >= 9 and _PLAIN_CODE.fullmatch(digits)) or _FILLS[0] <= abs(value) <= _FILLS[1]
    if is_plain and (lone_negative or (gap > _APART * _spread(others) and value > 1.5 * max(others[-1], 0))):
        return True
    if sign < Sign.REPEATS or len(others) < 2:
        return False
    is_short = abs(value) >= 9 and _SHORT_CODE.fullmatch(digits)
    if is_short and ((lone_negative and digits == "99") or (value >= 99 and _is_far(value, others, _FAR))):
        return True
    if len(others) < _FEWEST_OTHERS or not _is_far(value, others, 1):
        return False
    usual = np.median(other_counts[-_FEWEST_OTHERS:])
    repeated, is_very_far = usual <= 2 and count >= 2 * usual, _is_far(value, others, _FAR)
    finest = min(_digits(each)[1] for each in others[-_FEWEST_OTHERS:])
    is_round = len(digits) <= 2 and unit >= finest + 2 and abs(value) <= _FILLS[1]
    if repeated and (count > 2 or is_very_far or is_round):
        return True
    return is_round and is_very_far and (sign == Sign.ROUNDNESS or count > 2)


def _is_far(value: float, others: np.ndarray, ranges: float) -> bool:
    """Say whether a value is this many times their range above the ascending `others`, and too far for their tail.

    Skewed data always has a largest value that stands alone. So the tail is taken as Hill's power law.
    """
    if value - others[-1] <= ranges * _spread(others):
        return False
    if len(others) < _FEWEST_OTHERS:
        return True
    middle = (len(others) - 1) // 2
    logs = np.log(others[max(middle + 1, len(others) - _FEWEST_OTHERS - 1) :] - others[middle])
    return bool(np.log(value - others[middle]) - logs[-1] > -np.log(_UNLIKELY) * np.mean(logs[1:] - logs[0]))


def _spread(ascending: np.ndarray) -> float:
    """Return the range of some values, without the lowest few, which may be codes themselves."""
    return ascending[-1] - ascending[min(_MOST_AT_AN_END, len(ascending) // _FEWEST_OTHERS)]


def _digits(value: float) -> tuple[str, float]:
    """Return up to seven significant digits, which float32 keeps, and the power of ten of the last."""
    mantissa, _, exponent = f"{abs(value):.6e}".partition("e")
    digits = mantissa.replace(".", "").rstrip("0")
    return digits, int(exponent) + 1 - len(digits) if digits else np.inf


def _as_floats(column: pd.Series) -> np.ndarray | None:
    """Return a column that is mostly numbers, with NaN for any text such as `<0.5`; or else None."""
    if is_bool_dtype(column) or column.dtype.kind not in "fiuO" or column.dtype.name in ("geometry", "category"):
        return None
    if is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan)
    try:
        places, distinct = pd.factorize(column)
        values = pd.to_numeric(pd.Series(distinct, dtype=object), errors="coerce").to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):  # cells that hold lists
        return None
    return np.append(values, np.nan)[places] if 2 * np.isfinite(values).sum() > len(values) else None
