"""What the trend, the smooths and the random intercepts of a fit add up to, with their joint uncertainty."""

import numpy as np
import pandas as pd
import scipy.sparse

from jaxfrk.basis.abstract import evaluated
from jaxfrk.encoding.columns import typed
from jaxfrk.encoding.encoder import Encoding
from jaxfrk.encoding.formulas.formula import parse
from jaxfrk.fitting.outcome import Outcome


def changes(outcome: Outcome, encoding: Encoding, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance of the trend plus the smooths at each row of covariates, less at the first."""
    right, basis = parse(encoding.formula)[1], outcome.estimate.model.basis
    matrix, loadings = right.apply(typed(table, encoding.levels), encoding.trend), np.zeros((len(table), basis.size))
    for place, effect in enumerate(right.effects, -len(right.effects)):
        if effect.kind == "s":
            with outcome.precision():
                values = evaluated(basis.parts[place].basis, matrix[:, [encoding.trend.names.index(effect.input)]])[1]
            loadings[:, _coefficients(outcome, place)] = values
    trend = matrix @ encoding.whitening
    return _moments(outcome, trend[1:] - trend[:1], scipy.sparse.csr_array(loadings[1:] - loadings[:1]))


def intercepts(outcome: Outcome, column: str) -> pd.DataFrame:
    """Return the `mean` and the `sd` of the random intercept of each level."""
    effects, levels = parse(outcome.encoding.formula)[1].effects, (outcome.encoding.members or {})[column]
    first = _coefficients(outcome, [each.text for each in effects].index(f"(1 | {column})") - len(effects)).start
    loadings = scipy.sparse.eye_array(len(levels), outcome.estimate.model.basis.size, k=first, format="csr")
    mean, variance = _moments(outcome, np.zeros((len(levels), len(outcome.trend[0]))), loadings)
    return pd.DataFrame({"mean": mean, "sd": np.sqrt(variance)}, levels)


def _coefficients(outcome: Outcome, place: int) -> slice:
    parts = outcome.estimate.model.basis.parts
    return slice(first := sum(each.size for each in parts[:place]), first + parts[place].size)


def _moments(outcome: Outcome, trend: np.ndarray, loadings: scipy.sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    (beta, covariance), posterior = outcome.trend, outcome.estimate.posterior
    mean, variance = trend @ beta, 0
    if loadings.nnz and (chains := outcome.chains) is not None:
        draws = trend @ chains.ensemble.parts["beta"].T + loadings @ chains.ensemble.coefficients.T
        return draws.mean(axis=1), draws.var(axis=1)
    if loadings.nnz:
        among = outcome.conditioned().coefficient_covariance()
        mean, variance = mean + loadings @ posterior.mean, loadings.multiply(loadings @ among).sum(axis=1)
        trend = trend - loadings @ posterior.gain
    return mean, np.maximum(variance + np.sum(trend @ covariance * trend, axis=1), 0)
