"""Giving each column its type: a factor with known levels, or floats."""

import unicodedata
from collections.abc import Collection, Iterable, Mapping

import pandas as pd
from pandas.api.types import is_numeric_dtype

from jaxfrk.errors import JaxfrkError, warn
from jaxfrk.io.cells import means_missing
from jaxfrk.tables.columns import labels, listing, numbers, plain_labels, rows

_FEW_LEVELS = 20  # text with no more levels is always a factor; with more, it may be mistyped numbers or identifiers


def find_levels(table: pd.DataFrame) -> dict[str, list[str]]:
    """Return the levels of the columns that are factors."""
    found = {name: _levels(column) for name, column in table.items() if _is_categorical(column)}
    for name, levels in found.items():
        check_spelling(name, levels)
    return found


def check_spelling(name: str, levels: Iterable[str]) -> None:
    """Warn of levels that differ only in case or in their spaces."""
    alike: dict[str, list[str]] = {}
    for level in levels:
        plain = unicodedata.normalize("NFKC", level).casefold().replace("\u200b", "")
        alike.setdefault(" ".join(plain.split()), []).append(level)
    if twins := [" and ".join(map(repr, each)) for each in alike.values() if len(each) > 1]:
        warn(
            f"In column {name!r}, some levels differ only in case or spaces: {'; '.join(twins[:10])}. They count as"
            " different. If they are one, spell them alike."
        )


def typed(table: pd.DataFrame, levels: Mapping[str, Collection[str]]) -> pd.DataFrame:
    """Convert each column to categories with the given levels, or else to floats."""
    columns = {}
    for name in table.columns:
        if name not in levels:
            columns[name] = numbers(table[name])
            continue
        text = labels(table[name])
        text = text.mask(text.isin([x for x in text.dropna().unique() if means_missing(x) and x not in levels[name]]))
        unseen = (text.notna() & ~text.isin(levels[name])).to_numpy()
        if unseen.any():
            raise JaxfrkError(
                f"Column {name!r} has {listing(text[unseen].unique())} in {rows(table.index[unseen])}, but the fit saw"
                f" only {listing(levels[name], 20)}. Recode or remove those rows."
            )
        columns[name] = pd.Categorical(text, list(levels[name]))
    found = pd.DataFrame(dict(enumerate(columns.values())), table.index)
    found.columns = plain_labels(columns)
    return found


def _is_categorical(column: pd.Series) -> bool:
    if is_numeric_dtype(column) or column.dtype.kind in "mM":
        return False
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    values = pd.Series(column.dropna().unique(), dtype=object)
    numeric = pd.to_numeric(values, errors="coerce").notna().sum()
    return any(isinstance(value, str) for value in values) and numeric <= max(_FEW_LEVELS, len(values) / 2)


def _levels(column: pd.Series) -> list[str]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(dict.fromkeys(labels(pd.Series(column.cat.categories))))
    levels = sorted(labels(column).dropna().unique())
    if len(levels) > max(_FEW_LEVELS, len(column) / 2):
        raise JaxfrkError(
            f"Column {column.name!r} has {len(levels):,} different texts in {len(column):,} rows, too many for a"
            " factor. Convert it to numbers, or remove it from the formula."
        )
    return levels
