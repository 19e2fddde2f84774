"""Measurements that are only known to lie beyond a limit: by a column that says so, or by cells such as `<0.5`."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import is_numeric_dtype

from jaxfrk.encoding.columns import count, labels, rows, select
from jaxfrk.encoding.formulas.formula import Memory, Side, parse
from jaxfrk.errors import JaxfrkError, warn
from jaxfrk.io.cells import as_limit

SIDE = "(the side of the limit)"  # a column that is added, with the codes of `Data.censored`
_WORDS = {0: "false 0 no none exact", -1: "true 1 yes left < <= ≤", 1: "right > >= ≥"}
_CODES = {word: code for code, words in _WORDS.items() for word in words.split()} | {"": 0}


def with_limits(table: pd.DataFrame, formula: str, column: str | None, notes: bool = False) -> pd.DataFrame:
    """Return a table in which a limit is a plain number. If there is any, it has the column `SIDE` too."""
    side, names = np.zeros(len(table)) if column is None else _marked(table, column), parse(formula)[0].columns
    if len(names) == 1 and names[0] in table and not is_numeric_dtype(cells := select(table, names)[names[0]]):
        codes, distinct = pd.factorize(cells.astype(object))
        found = [as_limit(cell) if isinstance(cell, str) else None for cell in distinct]
        signs, limits = np.array([*(each or (0, 0) for each in found), (0, 0)], float)[codes].T
        if (wrong := signs * side < 0).any():
            raise JaxfrkError(f"Column {column!r} contradicts the sign in {names[0]!r} in {rows(table.index[wrong])}.")
        if (own := signs != 0).any():
            table = table.assign(**{names[0]: np.where(own, limits, cells.to_numpy(object))})
            side = np.where(own, signs, side)
        if notes and own.any():
            warn(
                f"Column {names[0]!r} has limits such as {cells[own].iloc[0]!r} in {count(own.sum(), 'row')}"
                f" ({rows(table.index[own])}). They are read as censored."
            )
    return table.assign(**{SIDE: side}) if side.any() else table


def sides(table: pd.DataFrame, left: Side, memory: Memory, response: np.ndarray) -> NDArray[np.int8] | None:
    """Return those of a typed table on the scale of the formula's left side, which may turn them round."""
    if SIDE not in table.columns or not (side := table[SIDE].to_numpy(np.int8)).any():
        return None
    if side.all():
        raise JaxfrkError(
            f"Every value of {memory.names[0]!r} is censored, so its level is unknown. A fit needs exact values too."
            " Check `censored`: True marks a limit."
        )
    if len(left.columns) > 1:
        return side
    rank = np.argsort(table[left.columns[0]].to_numpy(float), kind="stable")
    rises, falls = (np.any(sign * np.diff(response[rank]) > 0) for sign in (1, -1))
    if rises and falls:
        raise JaxfrkError(f"{memory.names[0]} both rises and falls, so a limit is none on its scale. Use another.")
    return -side if falls else side


def _marked(table: pd.DataFrame, column: str) -> np.ndarray:
    if not isinstance(column, str):
        raise JaxfrkError("`censored` takes the name of a column.")
    words = labels(select(table, [column])[column]).fillna("").astype(str).str.strip().str.lower()
    codes = words.map(_CODES).to_numpy(float)
    if (wrong := np.isnan(codes)).any():
        raise JaxfrkError(
            f"Column {column!r} has {words[wrong].iloc[0]!r} in {rows(table.index[wrong])}. Leave it empty or false for"
            " an exact value; true or 'left' means at most the response, and 'right' at least."
        )
    return codes
