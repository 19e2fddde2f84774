"""Weighted sums of the coefficients of a trend, with their intervals."""

import difflib
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from jaxfrk.encoding.columns import listing
from jaxfrk.errors import JaxfrkError
from jaxfrk.fitting.outcome import Outcome


class Coefficients(NamedTuple):
    """The joint distribution of the coefficients: Gaussian or, after sampling, `draws` × coefficients."""

    names: pd.Index
    mean: np.ndarray
    covariance: np.ndarray
    draws: np.ndarray | None

    @classmethod
    def of(cls, outcome: Outcome, names: pd.Index) -> "Coefficients":
        """Go from the orthonormal columns that a model was fitted with to those of its formulas."""
        mixing, (beta, covariance) = np.concatenate([each.whitening for each in outcome.encodings]), outcome.trend
        draws = None if outcome.chains is None else np.reshape(outcome.chains.beta, (-1, len(beta))) @ mixing.T
        return cls(names, mixing @ beta, mixing @ covariance @ mixing.T, draws)


def check_level(level: float) -> None:
    """Raise unless the probability of an interval lies between 0 and 1."""
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise JaxfrkError(f"`level` must lie between 0 and 1; got {level!r}.")


def contrasts(coefficients: Coefficients, weights: Any, level: float) -> pd.DataFrame:
    """Return `estimate`, `se`, `lower`, `upper` and `p` for each contrast. The arguments are as in `Fit.contrast`."""
    check_level(level)
    names = coefficients.names
    labels, matrix = (names, np.eye(len(names))) if weights is None else _read(weights, names)
    estimate, se = matrix @ coefficients.mean, np.sqrt(np.sum(matrix @ coefficients.covariance * matrix, axis=1))
    if coefficients.draws is None:
        half, below = ndtri((1 + level) / 2) * se, ndtr(-np.abs(estimate) / se)
        lower, upper = estimate - half, estimate + half
    else:
        draws = coefficients.draws @ matrix.T
        lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        below = np.minimum(np.mean(draws < 0, axis=0), np.mean(draws > 0, axis=0))
    return pd.DataFrame({"estimate": estimate, "se": se, "lower": lower, "upper": upper, "p": 2 * below}, labels)


def _read(weights: Any, names: pd.Index) -> tuple[pd.Index, np.ndarray]:
    """Return the label of each contrast, and its weight on every coefficient."""
    weights = weights.to_dict() if isinstance(weights, pd.Series) else weights
    if not (isinstance(weights, Mapping) and weights):
        raise JaxfrkError(f"`weights` takes a dict from the names of coefficients to numbers; got {weights!r}.")
    if all(isinstance(each, Mapping) for each in weights.values()):
        return pd.Index(list(weights)), np.array([_row(each, names) for each in weights.values()])
    row = _row(weights, names)
    terms = (f"{'-' if x < 0 else '+'} {f'{abs(x):g} ' * (abs(x) != 1)}{_text(name)}" for name, x in weights.items())
    return pd.Index([" ".join(terms).removeprefix("+ ")]), row[None]


def _row(weights: Mapping[Any, Any], names: pd.Index) -> np.ndarray:
    row, places = np.zeros(len(names)), {_text(name): place for place, name in enumerate(names)}
    for name, weight in weights.items():
        if _text(name) not in places:
            close = difflib.get_close_matches(_text(name), places, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise JaxfrkError(f"The fit has no coefficient {name!r}.{hint} Its coefficients are {listing(places, 20)}.")
        if not (isinstance(weight, numbers.Real) and np.isfinite(float(weight))):
            raise JaxfrkError(f"The weight of {name!r} must be a finite number; got {weight!r}.")
        row[places[_text(name)]] += weight
    if not row.any():
        raise JaxfrkError("A contrast needs a weight that is not zero.")
    return row


def _text(name: Any) -> str:
    """Spell a name that has a variable or a part of a hurdle before it as one text."""
    return ": ".join(map(str, name)) if isinstance(name, tuple) else str(name)
