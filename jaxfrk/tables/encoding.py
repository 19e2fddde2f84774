"""How a table becomes the arrays of the core, in the fit and again for new rows."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.linalg
from numpy.typing import NDArray
from pandas.api.types import is_numeric_dtype

from jaxfrk.errors import JaxfrkError, warn
from jaxfrk.geometry.sites import label_sites
from jaxfrk.models.data import Data
from jaxfrk.tables.columns import Table, count, labels, listing, numbers, rows, select
from jaxfrk.tables.formula import Memory, parse

_FEWEST_SITES = 5
_RANK_TOLERANCE = 1e-11
_WIDEST_SCALE = 1e50
_SMALLEST_STD = 1e-6  # of the response's standard deviation; it stands in for an error of zero
_FEW_LEVELS = 20  # text with no more levels is always a factor; with more, it may be mistyped numbers or identifiers


class NewRows(NamedTuple):
    """The complete rows of a table, as arrays. `complete` marks them within `index`."""

    index: pd.Index
    complete: NDArray[np.bool_]
    coords: NDArray[np.float64]
    covariates: NDArray[np.float64]
    std: NDArray[np.float64] | None


@dataclasses.dataclass(frozen=True)
class Encoding:
    """Everything that the fit learnt about the columns.

    Attributes:
        levels: The levels of each column that holds text or categories.
        whitening: Multiplies the trend's columns to make them orthonormal over the training rows, so that
            their units and offsets cannot harm the arithmetic.
    """

    formula: str
    coords: tuple[str, ...]
    std: str | None
    levels: dict[str, list[str]]
    trend: Memory
    whitening: NDArray[np.float64]

    def encode(self, table: Table, with_std: bool) -> NewRows:
        """Encode rows to predict. The `std` column is read if asked for and present."""
        _, trend = parse(self.formula)
        std = self.std if with_std and self.std is not None and self.std in table else None
        typed = _typed(select(table, [*self.coords, *trend.columns, *filter(None, [std])]), self.levels)
        complete = typed.notna().all(axis=1).to_numpy()
        if not complete.all():
            warn(f"{_incomplete(typed)}. The predictions there are NaN.")
        kept = typed[complete]
        matrix = trend.apply(kept, self.trend) if len(kept) else np.zeros((0, len(self.whitening)))
        coords = kept[list(self.coords)].to_numpy(float)
        return NewRows(typed.index, complete, coords, matrix @ self.whitening, _errors(kept, std))


def learn_encoding(formula: str, table: Table, coords: Sequence[str], std: str | None) -> tuple[Encoding, Data]:
    """Check the training table, and encode it."""
    left, right = parse(formula)
    numeric = [*coords, *filter(None, [std])]
    selected = select(table, [*left.columns, *right.columns, *numeric])
    text = [name for name in right.columns if name not in numeric and _is_categorical(selected[name])]
    typed = _typed(selected, {name: _levels(selected[name]) for name in text})
    kept = typed.dropna()
    if len(kept) < len(typed):
        warn(f"{_incomplete(typed)}. The fit leaves {'it' if len(typed) - len(kept) == 1 else 'them'} out.")
    kept = kept.assign(**{name: kept[name].cat.remove_unused_categories() for name in text})

    points = kept[list(coords)].to_numpy(float)
    first, site = label_sites(points)
    if len(first) < _FEWEST_SITES:
        raise JaxfrkError(
            f"Too few rows: the data has {count(len(kept), 'complete row')} at {count(len(first), 'distinct site')},"
            f" and a fit needs at least {_FEWEST_SITES} sites."
        )
    response, response_memory = left.learn(kept)
    if response.shape[1] != 1:
        raise JaxfrkError(f"The left side of the formula gives {response.shape[1]} columns. Use one numeric response.")
    matrix, memory = right.learn(kept)
    whitening = _whitening(matrix, memory.names)
    covariates, response = matrix @ whitening, response[:, 0]
    _check_variation(response, covariates, response_memory.names[0])

    errors = _errors(kept, std)
    errors = None if errors is None else np.maximum(errors, _SMALLEST_STD * response.std())
    levels = {name: list(kept[name].cat.categories) for name in text}
    data = Data(points[first], response, covariates, errors, site if len(first) < len(site) else None)
    return Encoding(formula, tuple(coords), std, levels, memory, whitening), data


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


def _typed(table: pd.DataFrame, levels: Mapping[str, Collection[str]]) -> pd.DataFrame:
    """Convert each column to categories with the given levels, or else to floats."""
    columns = {}
    for name in table.columns:
        if name not in levels:
            columns[name] = numbers(table[name])
            continue
        text = labels(table[name])
        unseen = (text.notna() & ~text.isin(levels[name])).to_numpy()
        if unseen.any():
            raise JaxfrkError(
                f"Column {name!r} has {listing(text[unseen].unique())} in {rows(table.index[unseen])}, but the fit saw"
                f" only {listing(levels[name], 20)}. Recode or remove those rows."
            )
        columns[name] = pd.Categorical(text, list(levels[name]))
    return pd.DataFrame(columns, table.index)


def _incomplete(table: pd.DataFrame) -> str:
    missing = table.isna()
    lacking = table.index[missing.any(axis=1).to_numpy()]
    return (
        f"{len(lacking):,} of {count(len(table), 'row')} {'has' if len(lacking) == 1 else 'have'} a missing value"
        f" in {listing(table.columns[missing.any()])} ({rows(lacking)})"
    )


def _errors(table: pd.DataFrame, name: str | None) -> NDArray[np.float64] | None:
    if name is None:
        return None
    std = table[name].to_numpy(float)
    if (std < 0).any():
        raise JaxfrkError(
            f"Column {name!r} holds standard deviations, but is negative in {rows(table.index[std < 0])}."
            " Correct those values, or leave them empty."
        )
    return std


def _whitening(matrix: NDArray[np.float64], names: Sequence[str]) -> NDArray[np.float64]:
    n, p = matrix.shape
    if n < p + 3:
        raise JaxfrkError(f"Too few rows: a trend of {count(p, 'column')} needs {p + 3} or more, and there are {n}.")
    scale = np.abs(matrix).max(axis=0, initial=np.finfo(float).tiny)
    upper = np.linalg.qr(matrix / scale, mode="r") / np.sqrt(n)
    for j in np.flatnonzero(np.abs(upper.diagonal()) < _RANK_TOLERANCE)[:1]:
        weights = np.abs(np.linalg.solve(upper[:j, :j], upper[:j, j]))
        others = [name for name, weight in zip(names, weights, strict=False) if weight > 1e-8 * weights.max()]
        cause = f"a linear combination of {listing(others)}" if others else "zero in every row"
        raise JaxfrkError(f"The covariates are collinear: {names[j]!r} is {cause}. Remove it from the formula.")
    return scipy.linalg.solve_triangular(upper, np.diag(np.sign(upper.diagonal()))) / scale[:, None]


def _check_variation(response: NDArray[np.float64], covariates: NDArray[np.float64], name: str) -> None:
    rounding = 100 * np.finfo(float).eps * np.abs(response).max()
    if np.ptp(response) <= rounding:
        raise JaxfrkError(f"The response {name!r} is constant ({response[0]:g}), so there is nothing to map.")
    if not 1 / _WIDEST_SCALE < np.ptp(response) < _WIDEST_SCALE:
        raise JaxfrkError(
            f"The response {name!r} spans {np.ptp(response):.1e}, too extreme to square. Change its units."
        )
    residual = response - covariates @ np.linalg.lstsq(covariates, response)[0]
    if residual.std() <= max(rounding, 1e-10 * response.std()):
        raise JaxfrkError(f"The covariates determine the response {name!r} exactly. Remove those derived from it.")
