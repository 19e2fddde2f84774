"""Checked access to the columns of a user's table, each as floats or as a factor with known levels."""

import difflib
import os
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from pandas.api.types import is_complex_dtype, is_numeric_dtype

from jaxfrk.errors import JaxfrkError, explaining, require, warn
from jaxfrk.io.cells import decimal_mark, means_missing
from jaxfrk.io.cubes import Cube, is_cube
from jaxfrk.io.missing import Codes
from jaxfrk.io.reading import read_chunks
from jaxfrk.io.totals import without_totals

# Also a cube of xarray's, or a table of Polars' or Arrow's, none of which has to be installed.
Table: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike] | str | os.PathLike[str]
Tables: TypeAlias = Table | Sequence[Table] | Mapping[Any, pd.DataFrame]
_FEW_LEVELS = 20  # text with no more levels is always a factor; with more, it may be mistyped numbers or identifiers


class OpenLevels(list[str]):
    """The known levels of a factor that may have others."""


def as_table(table: Table, text: Collection[str] = (), codes: Codes = None, used: Collection[str] = ()) -> pd.DataFrame:
    """Turn any kind of table, cube or file that a user may pass into a pandas DataFrame.

    Args:
        table: What was passed.
        text: The columns of a file that are never read as numbers.
        codes: The numbers in a file that mean a missing value, or None to look for them.
        used: The columns that will be read, if they are known. A cube drops the dimensions that none of them has.
    """
    if is_cube(table):
        return Cube.of(table, used).table()
    if _is_arrow(table):
        return _from_arrow(table)
    if isinstance(table, str | os.PathLike):
        (whole,) = read_chunks(table, None, text, codes)
        return whole
    if isinstance(table, Mapping):
        with explaining("The dict of columns is no table."):
            return pd.DataFrame(dict(table))
    if isinstance(table, pd.Series) and (table.dtype.name == "geometry" or table.name == "geometry"):
        return table.to_frame("geometry")
    if not isinstance(table, pd.DataFrame):
        raise JaxfrkError(
            "Expected a pandas DataFrame, a Polars or Arrow table, an xarray cube, a dict of columns or a file's path,"
            f" not {type(table).__name__}."
        )
    return table


def _is_arrow(table: Any) -> bool:
    """Say whether this is a table of Polars', lazy or not, or any other that offers Arrow's interface."""
    is_table = hasattr(table, "collect_schema") or (hasattr(table, "__arrow_c_stream__") and hasattr(table, "schema"))
    return is_table and not isinstance(table, pd.DataFrame | pd.Series)


def _from_arrow(table: Any) -> pd.DataFrame:
    table = table.collect() if hasattr(table, "collect") else table
    arrow = require("pyarrow", "parquet")
    return table.to_pandas() if hasattr(table, "to_pandas") else arrow.table(table).to_pandas()


def _is_whole_table(value: Any) -> bool:
    """Say whether a value of a dict is a data set, and not a column."""
    is_grid = is_cube(value) and (hasattr(value, "data_vars") or value.ndim > 1)
    return isinstance(value, pd.DataFrame) or is_grid or _is_arrow(value)


def by_name(data: Any, codes: Codes = None, used: Collection[str] = ()) -> dict[Any, pd.DataFrame]:
    """Return one or more data sets, by their keys in a dict or their places in a list."""
    is_dict = isinstance(data, Mapping) and not is_cube(data)
    if is_dict and data and all(map(_is_whole_table, data.values())):
        return {key if isinstance(key, int) else str(key): as_table(x, (), codes, used) for key, x in data.items()}
    if is_dict and any(map(_is_whole_table, data.values())):
        raise JaxfrkError(
            "Each data set, and each of several variables, takes one table. Join a variable's tables, and add a column"
            " that tells them apart to its formula."
        )
    tables = data if isinstance(data, list | tuple) and data else [data]
    return {place: as_table(table, (), codes, used) for place, table in enumerate(tables)}


def read_datasets(
    data: Any, text: Collection[str], codes: Codes = None, used: Collection[str] = ()
) -> dict[Any, pd.DataFrame]:
    """Return training data sets by name, without any rows of totals. The arguments are those of `as_table`."""
    if isinstance(data, str | os.PathLike):
        return by_name(as_table(data, text, codes))
    tables = by_name(data, codes, used)
    return {name: table if "crs" in table.attrs else without_totals(table) for name, table in tables.items()}


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Raise unless an option has one of its values."""
    if not (isinstance(value, str) and value in choices):
        raise JaxfrkError(f"The {name} {value!r} is not supported. Choose from {listing(choices, 20)}.")


def select(table: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Return the named columns, each of which must be there exactly once."""
    return pd.DataFrame(table.take(places_of(table, names), axis=1))


def places_of(table: pd.DataFrame, names: Iterable[str]) -> list[int]:
    """Return where those columns stand."""
    wanted, present = list(dict.fromkeys(names)), table.columns.tolist()
    for name in wanted:
        if name not in present:
            lowered = {str(column).lower(): str(column) for column in present}
            close = difflib.get_close_matches(str(name).lower(), lowered, n=1)
            hint = f" Did you mean {lowered[close[0]]!r}?" if close else ""
            raise JaxfrkError(
                f"The data has no column {name!r}.{hint} Its columns are {listing(map(str, present), 20)}."
            )
        if present.count(name) > 1:
            raise JaxfrkError(f"The data has {present.count(name)} columns named {name!r}. Rename all but one.")
    return list(map(present.index, wanted))


def plain_labels(names: Iterable[Any]) -> pd.Index:
    """Label columns with Python's strings. Arrow's, which pandas prefers, slow every step on a small table."""
    return pd.Index(np.fromiter(names, object), object)


def numbers(column: pd.Series) -> NDArray[np.floating]:
    """Return a column as floats, with NaN for a missing value."""
    if column.dtype == float and np.isfinite(values := column.to_numpy()).all():
        return values
    if column.dtype.kind in "mM" or is_complex_dtype(column):
        raise JaxfrkError(f"Column {column.name!r} holds {column.dtype} values. Convert it to real numbers.")
    parsed = column if is_numeric_dtype(column) else pd.to_numeric(column.astype(object), errors="coerce")
    values = parsed.to_numpy(float, na_value=np.nan)
    text = np.isnan(values) & column.notna().to_numpy()
    if text.any():
        doubt = " Its comma may be decimal, or stand between thousands." * bool(
            decimal_mark([str(first := column[text].iloc[0])])[1]
        )
        raise JaxfrkError(
            f"Column {column.name!r} must hold numbers, but has {first!r} in {rows(column.index[text])}.{doubt}"
            " Correct such values, or leave them empty."
        )
    if np.isinf(values).any():
        raise JaxfrkError(
            f"Column {column.name!r} is infinite in {rows(column.index[np.isinf(values)])}."
            " Correct such values, or leave them empty."
        )
    return values


def labels(column: pd.Series) -> pd.Series:
    """Return a categorical column as text, in which 1 and 1.0 are one level."""
    codes, levels = pd.factorize(column)
    text = [str(int(level) if isinstance(level, float) and level.is_integer() else level) for level in levels]
    return pd.Series(np.array([*text, None], object)[codes], column.index, object, column.name)


def count(number: int, noun: str) -> str:
    """Return '1 row' or '2 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listing(items: Iterable[object], most: int = 5) -> str:
    """Quote the first few items."""
    items = list(items)
    return ", ".join(map(repr, items[:most])) + (f" and {len(items) - most:,} more" if len(items) > most else "")


def rows(index: pd.Index) -> str:
    """Name the first few rows by their labels, under the name of the index if it has one."""
    noun, index = "row" if index.name is None else str(index.name), index.unique()
    return f"{noun}{'' if len(index) == 1 else 's'} {listing(index.tolist())}"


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
        if unseen.any() and not isinstance(levels[name], OpenLevels):
            raise JaxfrkError(
                f"Column {name!r} has {listing(text[unseen].unique())} in {rows(table.index[unseen])}, but the fit saw"
                f" only {listing(levels[name], 20)}. Recode or remove those rows."
            )
        columns[name] = pd.Categorical(text, [*levels[name], *text[unseen].unique()])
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
