"""What the cells of a hand-made table mean: which text is a number or a gap."""

import collections
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from jaxfrk.io.totals import without_totals

NO_TEXT = [
    "",
    "#N/A",
    "#N/A N/A",
    "#NA",
    "<NA>",
    "NaN",
    "nan",
    "\\N",
]  # what only programs write, and no level is named
_NO_NUMBER = "na n/a n.a. -nan null none missing #nv #div/0! #value! 1.#ind -1.#ind 1.#qnan -1.#qnan - -- – — . ?"
_NO_NUMBERS = {*_NO_NUMBER.split(), *map(str.lower, NO_TEXT)}
_SPACES = " \u00a0\u202f'’"
# By the decimal mark. The other mark, or a space, may stand between groups of three digits.
_NUMBER = {
    mark: re.compile(
        rf"[-+−]?(?=[{mark}]?\d)([1-9]\d{{0,2}}([{other}{_SPACES}]\d{{3}})+|\d*)([{mark}]\d*)?([eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_SIGN = re.compile(r"^\s*([<≤]|[>≥])=?\s*")


def as_limit(text: str, mark: str | None = None) -> tuple[int, float] | None:
    """Read a cell such as `<0.5`: −1 for a value of at most the number, or 1 for at least; and that number."""
    if (sign := _SIGN.match(text)) is None or type(value := _number(text[sign.end() :].strip(), mark)) not in (
        int,
        float,
    ):
        return None
    return -1 if sign[1] in "<≤" else 1, float(value)  # type: ignore[arg-type]


def means_missing(text: str) -> bool:
    """Say whether this would be a gap among numbers or dates. Among other text it may be a level."""
    return text.strip().lower() in _NO_NUMBERS


def holds_numbers(cells: Iterable[str]) -> bool | None:
    """Say whether at least half of the different cells are numbers, or None if all are gaps."""
    values = [_number(cell, ".") for cell in {_SIGN.sub("", cell).strip().replace(",", ".") for cell in cells}]
    words = [isinstance(value, str) for value in values if value is not None]
    return sum(words) <= len(words) / 2 if words else None


def decimal_mark(texts: Iterable[str]) -> tuple[str | None, str | None]:
    """Return the mark that most numbers need, if any does, and a number that reads both ways, if there is one."""
    votes, doubtful = collections.Counter[str](), None
    for text in (_SIGN.sub("", text).strip() for text in texts):
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
        if len(marks) == 1:
            votes[marks[0]] += 1
        elif marks and re.search("[.,]", text):
            doubtful = doubtful or text
    return (votes.most_common(1)[0][0] if votes else None), doubtful


def is_number(text: str) -> bool:
    """Say whether a cell is a number, with either decimal mark."""
    return any(pattern.fullmatch(text.strip()) for pattern in _NUMBER.values())


def tidy(table: pd.DataFrame, names: Sequence[str], mark: str | None, text: Collection[str]) -> pd.DataFrame:
    """Name the columns, read those outside `text` as numbers, and drop totals and whatever is empty."""
    names = [unicodedata.normalize("NFC", name.strip()) for name in names]
    columns = [_stripped(table.iloc[:, place]) for place in range(table.shape[1])]
    filled = np.any([column.notna().to_numpy() for column in columns], axis=0)
    kept = [
        (_as_text if name in text else _as_numbers)(column[filled].rename(name or f"column {place + 1}"), mark)
        for place, (name, column) in enumerate(zip(names, columns, strict=True))
        if name or column.notna().any()
    ]
    return without_totals(pd.concat(kept, axis=1))


def _stripped(column: pd.Series) -> pd.Series:
    if is_numeric_dtype(column) or column.dtype.kind in "mM":
        return column
    codes, distinct = pd.factorize(column)
    distinct = [value.strip() or None if isinstance(value, str) else value for value in distinct]
    return pd.Series(np.array([*distinct, None], object)[codes], column.index, object)


def _as_text(column: pd.Series, mark: str | None) -> pd.Series:
    """Keep a column as it was typed, but for the gaps among codes that are numbers."""
    cells = [cell for cell in column.dropna().unique() if isinstance(cell, str)]
    gaps = list(filter(means_missing, cells))
    return column.mask(column.isin(gaps)) if gaps and holds_numbers(cells) else column


def _as_numbers(column: pd.Series, mark: str | None) -> pd.Series:
    """Convert a column of which most is numbers. What is not stays, so that an error can quote it."""
    if column.dtype == object:
        codes, distinct = pd.factorize(column)
        values = [_number(value, mark) if isinstance(value, str) else value for value in distinct]
        limits = [as_limit(value, mark) if isinstance(value, str) else None for value in values]
        words = sum(isinstance(value, str) and not limit for value, limit in zip(values, limits, strict=True))
        if mark == ",":  # a limit stays text, with the decimal point that its reader expects
            values = [f"{' ><'[x[0]]}{x[1]!r}" if x else value for value, x in zip(values, limits, strict=True)]
        if words <= sum(value is not None for value in values) - words:
            column = pd.Series(np.array([*values, None], object)[codes], column.index, object, column.name)
            if all(value is None or type(value) in (int, float) for value in values):
                column = pd.to_numeric(column)
        column = column.infer_objects()
    return column


def _number(text: str, mark: str | None) -> str | float | bool | None:
    if means_missing(text):
        return None
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if not _NUMBER[mark or "."].fullmatch(text) or (mark is None and "," in text):
        return text
    digits = re.sub(f"[{'.' if mark == ',' else ','}{_SPACES}]", "", text).replace(",", ".").replace("−", "-")
    return int(digits) if digits.lstrip("+-").isdecimal() and len(digits) < 18 else float(digits)
