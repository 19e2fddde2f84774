"""Measurements that a fit has not seen, beside its predictions of them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxfrk.errors import JaxfrkError, warn
from jaxfrk.families.binomial import Binomial
from jaxfrk.tables.columns import Table, as_frame, count, select
from jaxfrk.tables.factors import typed
from jaxfrk.tables.formula import parse
from jaxfrk.tables.scores import averaged_scores, binary_scores, gaussian_crps, quantile_crps

_PROBABILITIES = (np.arange(20) + 0.5) / 20
COLUMNS = ["observed", "mean", "sd", "lower", "upper", "crps", "pit"]


def held_out(fit: Any, new: Table, level: float, options: dict[str, Any]) -> pd.DataFrame:
    """Return the `COLUMNS` for each row. `pit` is the probability below the measurement, drawn at random in a tie."""
    table = as_frame(new, fit.levels)
    if hasattr(fit, "by"):
        found = fit._each(table, lambda own, rows: held_out(own, rows, level, options))
        found.attrs["binary"] = all(_is_binary(own) for own in fit.values())
        return found
    options = dict(options)
    if ((variable := options.pop("variable", None)) is None) == hasattr(fit, "variables"):
        raise JaxfrkError("Name the `variable` to score if the fit has several, and only then.")
    fit = fit if variable is None else fit._one(variable)
    observed, exact = _observed(fit, table), fit.model.family is None and fit._chains is None
    found = fit.predict(table, "observation", level=level, quantiles=() if exact else _PROBABILITIES, **options)
    mean, sd = (found[name].to_numpy() for name in ("mean", "sd"))
    if exact:
        crps, pit = gaussian_crps(observed - mean, sd), ndtr((observed - mean) / np.maximum(sd, 1e-100))
    else:
        quantiles = found.iloc[:, 4 : 4 + len(_PROBABILITIES)].to_numpy()
        below, within = (quantiles < observed[:, None]).sum(axis=1), (quantiles == observed[:, None]).sum(axis=1)
        crps = quantile_crps(observed, quantiles, _PROBABILITIES)
        pit = np.clip(below - 0.5 + np.random.default_rng(0).random(len(below)) * (within + 1), 0, 20) / 20 + 0 * crps
    found = found.assign(observed=observed, crps=crps, pit=pit)[COLUMNS]
    found.attrs["binary"] = _is_binary(fit)
    return found


def summarised(found: pd.DataFrame, level: float) -> pd.Series:
    """Average the scores over the rows that have both a measurement and a prediction."""
    complete = found[COLUMNS].dropna()
    if not len(complete):
        raise JaxfrkError("No row has both a measurement and a prediction, so there is nothing to score.")
    if len(complete) < len(found):
        warn(f"The scores leave out {count(len(found) - len(complete), 'row')} without a measurement or a prediction.")
    observed, mean, _, lower, upper, crps, _ = complete.to_numpy().T
    if found.attrs.get("binary"):
        if len(set(observed)) < 2:
            raise JaxfrkError("The AUC needs both outcomes among the rows to score.")
        return pd.Series(binary_scores(observed, mean))
    return pd.Series(averaged_scores(observed, mean, lower, upper, crps, level))


def _observed(fit: Any, table: pd.DataFrame) -> np.ndarray:
    left, encoding = parse(fit.formula)[0], fit._encoding
    columns = typed(select(table, left.columns), {})
    complete, observed = columns.notna().all(axis=1).to_numpy(), np.full(len(table), np.nan)
    if complete.any():
        observed[complete] = left.apply(columns[complete], encoding.response)[:, 0]
    return observed


def _is_binary(fit: Any) -> bool:
    return isinstance(fit.model.family, Binomial) and not fit._encoding.per_unit
