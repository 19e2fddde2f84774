"""Rows of a hand-made table that only add up the others."""

import re

import numpy as np
import pandas as pd

from jaxfrk.errors import warn

_LABEL = re.compile(
    r"\W*((grand|sub)\W?)?(totals?|sums?|totale|totaal|totaux|summe|gesamt|suma|soma|mean|average|mittelwert|moyenne)"
    r"(\W.{0,30})?|.{1,30} total\W*",
    re.IGNORECASE,
)
_ROUNDING = 2e-3
_FEWEST_ROWS = 4


def without_totals(table: pd.DataFrame) -> pd.DataFrame:
    """Leave out, with a warning, the rows whose label and numbers both say that they are totals or means.

    A last row needs no label if all its numbers are sums.
    """
    if len(table) <= _FEWEST_ROWS:
        return table
    columns = [table.iloc[:, place] for place in range(table.shape[1])]
    texts = [column for column in columns if column.dtype.kind == "O" and column.dtype.name != "geometry"]
    labelled = np.any([np.zeros(len(table), bool), *map(_is_label, texts)], axis=0)
    if labelled.sum() > len(table) / 3:
        return table
    columns = [column for column in columns if column.dtype.kind in "fiu"] + texts * bool(labelled.any())
    if not columns:
        return table
    numbers = [pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan) for column in columns]
    totals, start = np.zeros(len(table), bool), 0
    for row in np.flatnonzero(labelled):
        others = ~labelled, ~labelled & (np.arange(len(table)) >= start) & (np.arange(len(table)) < row)
        totals[row] = any(_sums_up(each[row], each[part], True) for each in numbers for part in others) or (
            row == len(table) - 1 and any(_towers(each[row], each[~labelled]) for each in numbers)
        )
        start = int(row)
    last = [_sums_up(each[-1], each[:-1], False) for each in numbers if np.nan_to_num(each[-1]) != 0]
    totals[-1] |= len(last) > 1 and all(last)
    if not totals.any():
        return table
    places = ", ".join(map(repr, table.index[totals][:5].tolist()))
    warn(f"The table has totals of its other rows in {table.index.name or 'row'} {places}. They are left out.")
    table, were_text = table[~totals].copy(), {column.name for column in texts}
    for place, name in enumerate(table.columns):  # a label may have stood among numbers
        if name in were_text:
            table.isetitem(place, table.iloc[:, place].infer_objects())
    return table


def _is_label(column: pd.Series) -> np.ndarray:
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:  # cells that hold lists
        return np.zeros(len(column), bool)
    return np.array([*(isinstance(x, str) and bool(_LABEL.fullmatch(x)) for x in distinct), False])[codes]


def _sums_up(value: float, others: np.ndarray, or_averages: bool) -> bool:
    others = others[np.isfinite(others)]
    if len(others) < 2 or not value:
        return False
    averages = or_averages and abs(value - others.mean()) < _ROUNDING * others.std()
    return bool(averages or abs(value - others.sum()) < _ROUNDING * abs(value))


def _towers(value: float, others: np.ndarray) -> bool:
    """Say whether a value is far above the others, as the total of a table that was read in parts is."""
    others = np.abs(others[np.isfinite(others)])
    return len(others) > 0 and abs(value) > _FEWEST_ROWS * others.max()
