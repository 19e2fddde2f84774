"""What the trend, the smooths and the random effects of a fit add up to, with their joint uncertainty."""

import numpy as np
import pandas as pd
import scipy.sparse

from jaxfrk.basis.abstract import evaluated
from jaxfrk.basis.effects.additive import Term
from jaxfrk.encoding.columns import typed
from jaxfrk.encoding.encoder import Encoding
from jaxfrk.encoding.formulas.formula import parse
from jaxfrk.encoding.formulas.terms import Effect
from jaxfrk.fitting.outcome import Outcome
from jaxfrk.linalg.static import replaced


def changes(outcome: Outcome, encoding: Encoding, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance of the trend plus the smooths at each row of covariates, less at the first."""
    right, table = parse(encoding.formula)[1], typed(table, encoding.levels)
    matrix, loadings = right.apply(table, encoding.trend), np.zeros((len(table), outcome.estimate.model.basis.size))
    for effect in (each for each in right.effects if each.kind == "s"):
        values, (term, first) = (
            right.inputs(table, matrix, encoding.trend, only=effect),
            _term(outcome, encoding, effect),
        )
        points = np.column_stack([np.zeros((len(table), term.start)), *(values[text] for text in effect.expressions)])
        with outcome.precision():
            index, value = map(np.asarray, evaluated(replaced(term, only=None), points))
        np.put_along_axis(loadings, first + index, value, axis=1)
    trend = matrix @ encoding.whitening
    return _moments(outcome, trend[1:] - trend[:1], scipy.sparse.csr_array(loadings[1:] - loadings[:1]))


def random_effects(outcome: Outcome, encoding: Encoding) -> dict[str, pd.DataFrame]:
    """Return the `mean` and the `sd` at each level, for each random intercept or slope by its name."""
    found, size = {}, outcome.estimate.model.basis.size
    for effect in (each for each in parse(encoding.formula)[1].effects if each.groups):
        (term, first), levels = _term(outcome, encoding, effect), (encoding.members or {})[effect.group]
        names = [effect.group] * effect.intercept + [f"slope of {x}, by {effect.group}" for x in effect.covariates]
        for part, name in enumerate(names):
            loadings = scipy.sparse.eye_array(len(levels), size, k=first + part * term.sizes[0], format="csr")
            mean, variance = _moments(outcome, np.zeros((len(levels), len(outcome.trend[0]))), loadings)
            found[name] = pd.DataFrame({"mean": mean, "sd": np.sqrt(variance)}, levels)
    return found


def random_effects_table(outcome: Outcome, encoding: Encoding) -> pd.DataFrame:
    """Return the table of `Fit.random_effects`."""
    tables, names = random_effects(outcome, encoding), ["effect", "level"]
    if not tables:
        return pd.DataFrame({"estimate": [], "se": []}, pd.MultiIndex.from_arrays([[], []], names=names))
    return pd.concat(tables, names=names).rename(columns={"mean": "estimate", "sd": "se"})


def _term(outcome: Outcome, encoding: Encoding, effect: Effect) -> tuple[Term, int]:
    """Return the term of an effect, and where its coefficients begin. Those of a variable's effects come last."""
    parts, effects = outcome.estimate.model.basis.parts, parse(encoding.formula)[1].effects
    number = encoding.variable and encoding.variable.number
    own = [k for k, part in enumerate(parts) if part.only is None or part.only[1] == number]
    place = own[effects.index(effect) - len(effects)]
    return parts[place], sum(each.size for each in parts[:place])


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
