"""Ranking fits of the same rows by how well each predicts a row from all the others."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxfrk.encoding.columns import count, rows
from jaxfrk.encoding.formulas.inverse import Inverse
from jaxfrk.errors import JaxfrkError, warn
from jaxfrk.process import computing
from jaxfrk.results.fit import Fit
from jaxfrk.results.residuals import variable_numbers

_STEP = 1e-6  # of the spread of the left side, for the slope of its inverse
_SAME = 1e-5  # of the spread of the response: what rounding may change, in float32 too


@computing()
def compare(fits: Mapping[Any, Fit]) -> pd.DataFrame:
    """Rank several fits of the same rows, by how well each predicts every row from all the others.

    No model is fitted again. If the left sides differ, as `zinc` and `np.log(zinc)` do, every figure is converted to
    the scale of the column itself, so that they can be compared.

    Args:
        fits: Two or more results of `jaxfrk.fit`, by name.

    Returns:
        A row for each fit, the best first. `log_score` is the sum over the rows of the log of the leave-one-out
        density, and higher is better. `difference` is that less the best fit's, and `se` is the standard error of the
        difference: a fit within about two of them is not clearly worse. `CRPS` is the mean leave-one-out error of the
        whole distribution, and `AIC` is Akaike's criterion. For those two, lower is better.

    Raises:
        JaxfrkError: The fits have different rows, or one gives probabilities where another gives densities.
    """
    if not (isinstance(fits, Mapping) and len(fits) > 1):
        raise JaxfrkError("`compare` takes a dict of two or more fits, as in {'plain': first, 'smooth': second}.")
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise JaxfrkError(f"{name!r} is no single fit. Of fits by group, compare those of one group at a time.")
    undo = len({tuple(each.response.names for each in fit._stored.encodings) for fit in fits.values()}) > 1
    tables = {name: _scored_rows(name, fit, undo) for name, fit in fits.items()}
    first = next(iter(tables))
    tables = {name: _aligned(table, tables[first], f"{name!r} and {first!r}") for name, table in tables.items()}
    scores = pd.DataFrame({name: table.log_score.to_numpy() for name, table in tables.items()})
    if (unknown := scores.isna().any(axis=1).to_numpy()).any():
        warn(
            f"The scores leave out {count(unknown.sum(), 'row')} ({rows(tables[first].index[unknown])}), without which"
            " a term of some trend is unknown, as at the only row of a level."
        )
    scores = scores[~unknown]
    differences = scores.sub(scores[scores.sum().idxmax()], axis=0)
    found = {
        "log_score": scores.sum(),
        "difference": differences.sum(),
        "se": differences.std() * len(scores) ** 0.5,
        "CRPS": pd.Series({name: table.crps[~unknown & table.exact].mean() for name, table in tables.items()}),
        "AIC": pd.Series({name: fits[name].aic - 2 * table.jacobian.sum() for name, table in tables.items()}),
    }
    return pd.DataFrame(found).sort_values("log_score", ascending=False, kind="stable")


def _scored_rows(name: Any, fit: Fit, undo: bool) -> pd.DataFrame:
    """Score each measurement of a fit, under the label of its row. With `undo`, do so on the scale of the column."""
    stored, forecasts, left_out = fit._stored, fit._forecasts(), fit._left_out
    if undo and int(stored.data.count) > len(left_out):
        raise JaxfrkError(f"{name!r} keeps only a sample of its stream. Compare it with fits of the same left side.")
    observed, jacobian, labels = left_out.observed.to_numpy(copy=True), np.zeros(len(left_out)), list[pd.Index]()
    numbers = np.zeros(0, int)
    for k, encoding in enumerate(stored.encodings):
        own = np.flatnonzero(variable_numbers(stored) == k)
        if undo and (inverse := encoding.inverse()).steps:
            densities = own[~forecasts.is_probability[own]]
            jacobian[densities] = -np.log(_slopes(inverse, observed[densities], encoding.response.names[0]))
            observed[own], forecasts.quantiles[own] = inverse(observed[own]), inverse(forecasts.quantiles[own])
        places = encoding.places(len(own))
        places = places[(places >= 0) & ~places.duplicated()]
        numbers, labels = np.r_[numbers, own[places.to_numpy()]], [*labels, places.index.to_flat_index().map(str)]
    columns = {
        "observed": observed,
        "exact": left_out.exact.to_numpy(),
        "is_probability": forecasts.is_probability,
        "log_score": forecasts.log_score + jacobian,
        "jacobian": jacobian,
        "crps": forecasts.crps(observed),
    }
    if stored.variables:
        labels = [f"{variable} " + each for variable, each in zip(stored.variables, labels, strict=True)]
    return pd.DataFrame(columns).take(numbers).set_axis(labels[0].append(labels[1:]))


def _slopes(inverse: Inverse, values: np.ndarray, left_side: str) -> np.ndarray:
    """Return how fast the column changes with the left side, which converts a density of one to that of the other."""
    step = _STEP * (values.std() if len(values) else 1)
    below, above = (np.abs(inverse(values + side * step) - inverse(values)) / step for side in (-1, 1))
    if (flat := np.minimum(below, above) == 0).any():
        raise JaxfrkError(
            f"{left_side} is infinitely steep at the value of {count(flat.sum(), 'row')}, as a root is at zero. A fit"
            " of it can be compared only with fits of the same left side."
        )
    return (below + above) / 2


def _aligned(table: pd.DataFrame, first: pd.DataFrame, names: str) -> pd.DataFrame:
    """Put the rows of one fit in the order of the first one's, or raise if they are not the same measurements."""
    remedy = "Fit both to one table, from which the rows that lack a value in either model have been dropped."
    if len(table) != len(first):
        raise JaxfrkError(f"The fits {names} have different rows: {len(table):,} and {len(first):,}. {remedy}")
    if table.index.is_unique and first.index.is_unique and table.index.isin(first.index).all():
        table = table.loc[first.index]
    own, expected = table.observed.to_numpy(), first.observed.to_numpy()
    if (other := ~np.isclose(own, expected, _SAME, _SAME * expected.std())).any():
        raise JaxfrkError(
            f"The fits {names} have different rows: the response is {own[other][0]:.6g} and {expected[other][0]:.6g} in"
            f" {rows(first.index[other][:1])}. {remedy}"
        )
    if (table.is_probability.to_numpy() != first.is_probability.to_numpy()).any():
        raise JaxfrkError(
            f"Of the fits {names}, one gives probabilities, as of counts, exact zeros or limits, where the other gives"
            " densities. Their log scores cannot be compared. Compare the CRPS of `cross_validate` instead."
        )
    return table.set_axis(first.index)
