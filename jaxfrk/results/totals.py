"""Totals: Σ area × mean over cells, for each value of one or more columns."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfrk.encoding import columns
from jaxfrk.encoding.encoder import NewRows
from jaxfrk.encoding.formulas.formula import parse
from jaxfrk.errors import JaxfrkError, holding_warnings, warn
from jaxfrk.fitting.outcome import Outcome
from jaxfrk.geometry.sites import label_sites
from jaxfrk.results.predictive.data_scale import OnDataScale, Question
from jaxfrk.results.predictive.prediction import DRAWS, Predictive


class Total(NamedTuple):
    """The sums that one fit is asked for. `asked` has a row for each of the `labels`, and `cells` one for each cell."""

    labels: pd.Index
    asked: Question
    cells: Predictive
    outcome: Outcome


def total_keys(
    cells: pd.DataFrame | None, by: Any, time: str | None, coords: Sequence[str], repeated: bool
) -> list[str]:
    """Return the columns whose values each get a total. Cells that were `repeated` at several times get one for each.

    Cells that come with their own times are summed as `by` says, with a warning if that adds a place to itself.
    """
    keys = [] if by is None else list(dict.fromkeys(by)) if isinstance(by, list | tuple) else [by]
    if keys and (cells is None or not all(isinstance(name, str) for name in keys)):
        raise JaxfrkError(f"`by` takes the name of a column of the cells, or a list of such names; got {by!r}.")
    if cells is None or time is None or time in keys or (number := cells[time].nunique()) < 2:
        return keys
    if repeated:
        return [*keys, time]
    places = [name for name in (*coords, "geometry") if name in cells.columns]
    groups_times = any(len(columns.select(cells, [name, time]).drop_duplicates()) == number for name in keys)
    if not groups_times and len(cells[places].drop_duplicates()) < len(cells[[*places, time]].drop_duplicates()):
        warn(
            f"The total adds up the same places at {number:,} values of {time!r}. Pass by={time!r} for a total at each."
            " To add times up, let `by` name a column that groups them."
        )
    return keys


def joined_rows(
    rows: NewRows, cells: pd.DataFrame | None, area: Any, by: list[str], averaged: bool
) -> tuple[pd.Index, NewRows]:
    """Make the cells of each total one region. With a family its weights are `averaged`, and its size is their sum."""
    group, labels = _groups(cells, by, rows.number)
    weight = rows.weight * (_areas(cells, area, rows.number) * (rows.size if averaged else 1))[rows.row]
    first, entry = label_sites(np.column_stack([rows.coords, rows.covariates, rows.offset, group[rows.row]]))
    order = np.argsort(group[rows.row[first]], kind="stable")
    first, weight = first[order], np.bincount(entry, weight)[order]
    row = group[rows.row[first]]
    size = np.bincount(row, weight).astype(float) if averaged else np.ones(len(labels))
    weight = weight / np.where(size > 0, size, 1)[row]
    return labels, NewRows(labels, np.ones(len(labels), bool), None, size, row, weight, *(x[first] for x in rows[6:]))


def tabulated(parts: Sequence[Total], level: float) -> pd.DataFrame:
    """Return `mean`, `sd`, `lower` and `upper`. The parts are independent, and those with one label add up."""
    if not isinstance(parts[0].asked, OnDataScale):
        _check_scale(parts[0].outcome)
    ends = [(1 - level) / 2, (1 + level) / 2]
    found = pd.concat([_of_one(part, ends) for part in parts])
    if not found.index.is_unique:
        draws = pd.concat([_draws(part, part.outcome.seed * len(parts) + k) for k, part in enumerate(parts)])
        found, draws = (
            each.groupby(level=list(range(each.index.nlevels)), sort=False).sum() for each in (found, draws)
        )
        found[["lower", "upper"]] = np.quantile(draws, ends, axis=1).T
    return found.assign(sd=np.sqrt(found.sd)).sort_index(key=_order)


def _of_one(part: Total, ends: list[float]) -> pd.DataFrame:
    """Leave the variance in the place of `sd`."""
    values = np.empty((len(part.labels), 4))
    with part.outcome.precision():
        part.cells.check_reach()
        with holding_warnings():  # the sums say the same
            for block, found in part.asked.marginals(part.outcome.seed, lambda _: None):
                values[block] = np.column_stack([*found.moments(), *map(found.quantile, ends)])
    return pd.DataFrame(values, part.labels, ["mean", "sd", "lower", "upper"])


def _draws(part: Total, seed: int) -> pd.DataFrame:
    with part.outcome.precision(), holding_warnings():
        return pd.DataFrame(part.asked.draws(seed, DRAWS), part.labels)


def _order(labels: pd.Index) -> pd.Index:
    """Sort text that is all numbers as numbers."""
    if labels.dtype.kind != "O" or isinstance(labels, pd.CategoricalIndex | pd.PeriodIndex | pd.IntervalIndex):
        return labels
    values = pd.to_numeric(labels.astype(str), errors="coerce")
    return labels.astype(str) if values.hasnans else values


def _check_scale(outcome: Outcome) -> None:
    left, name = parse(outcome.encoding.formula)[0], outcome.encoding.response.names[0]
    if any(word in name for word in ("log", "sqrt", "cbrt", "**", "power")) and left.columns != [name]:
        warn(
            f"The total is one of {name}, and not of {columns.listing(left.columns)}. For that, pass scale='data',"
            " or fit the plain column with a family such as 'lognormal', 'gamma' or 'tweedie'."
        )


def _groups(cells: pd.DataFrame | None, by: list[str], count: int) -> tuple[np.ndarray, pd.Index]:
    """Return the number of each cell's total, and the labels of the totals."""
    if not by or cells is None:
        return np.zeros(count, int), pd.Index(["total"])
    keys = columns.select(cells, by)
    for name in by:
        if (lacking := keys[name].isna().to_numpy()).any():
            raise JaxfrkError(
                f"Column {name!r} has no value in {columns.rows(cells.index[lacking])}. A total needs every cell."
                " Complete those, or remove them."
            )
    group, labels = pd.MultiIndex.from_frame(keys).factorize() if len(by) > 1 else pd.factorize(keys[by[0]])
    return group, labels.set_names(by)


def _areas(cells: pd.DataFrame | None, area: Any, count: int) -> np.ndarray:
    if area is None or (isinstance(area, numbers.Real) and not isinstance(area, bool) and 0 < float(area) < math.inf):
        return np.full(count, 1.0 if area is None else float(area))
    if not isinstance(area, str) or cells is None:
        raise JaxfrkError(f"`area` takes a positive number, or the name of a column of the cells; got {area!r}.")
    values = columns.numbers(columns.select(cells, [area])[area])
    for wrong, cause in ((np.isnan(values), "has no value"), (values < 0, "is negative")):
        if wrong.any():
            raise JaxfrkError(
                f"The area {area!r} {cause} in {columns.rows(cells.index[wrong])}. A total needs every cell. Correct"
                " those, or remove them."
            )
    return values
