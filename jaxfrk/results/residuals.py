"""Each training row beside its prediction from the others."""

from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from jaxfrk.defaults.constant import CONSTANT
from jaxfrk.encoding.columns import count, rows
from jaxfrk.errors import JaxfrkError, warn
from jaxfrk.families.mixed import Mixed
from jaxfrk.fitting.local import scaled_variances
from jaxfrk.fitting.outcome import Outcome
from jaxfrk.linalg.arrays import generator
from jaxfrk.process import computing
from jaxfrk.results.predictive.distributions import Compound, Empirical, Gaussian, has_cdf
from jaxfrk.results.predictive.prediction import measure, padded_blocks
from jaxfrk.results.scores import binary_scores, gaussian_crps

_TAIL = 1e-12  # the least probability that the quadrature resolves
_DRAWS = 1000  # for a family without a distribution function


def can_leave_out(outcome: Outcome) -> bool:
    """Say whether the estimate stands for the fit."""
    return outcome.chains is None or outcome.chains.ensemble.bumps is None


def left_out_rows(outcome: Outcome, chosen: np.ndarray | None = None) -> pd.DataFrame:
    """Return `observed`, if it is `exact`, `mean`, `sd`, `residual` and the `variable`, for some or all rows."""
    if not can_leave_out(outcome):
        raise JaxfrkError("An adaptive basis has no leave-one-out formula. Use `cross_validate`, or `to_arviz`.")
    model, data = outcome.estimate.model, outcome.data
    chosen = np.arange(len(data.response)) if chosen is None else chosen
    observed, variable = np.asarray(data.response, float)[chosen], variable_numbers(outcome)[chosen]
    side = np.zeros(len(chosen)) if data.censored is None else np.asarray(data.censored)[chosen]
    found = np.zeros((len(chosen), 3)) + np.outer(observed, [1, 0, 0])
    with outcome.precision(), computing():
        if outcome.method != CONSTANT and model.family is None:
            left_out = outcome.estimate.left_out or outcome.conditioned().left_out()
            mean, sd = left_out.mean[chosen], np.sqrt(scaled_variances(model, data, left_out, chosen))
            found = np.column_stack([mean, sd, (observed - mean) / sd])
        elif outcome.method != CONSTANT:
            found[:] = np.nan
            for own, given in left_out_measurements(outcome, chosen):
                observed[own] = np.round(observed[own]) if given.family.counts else observed[own]  # half events
                found[own] = _of_family(given, observed[own], side[own], outcome.seed)
    return pd.DataFrame(found, chosen, ["mean", "sd", "residual"]).assign(
        observed=observed, exact=side == 0, variable=variable
    )


def left_out_measurements(outcome: Outcome, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, Compound]]:
    """For each variable of a fit with a family, mark its rows among the `chosen`, and predict each from all others."""
    family, data = outcome.estimate.model.family, outcome.data
    left_out, variable = outcome.estimate.left_out or outcome.conditioned().left_out(), variable_numbers(outcome)
    for k, own in enumerate(family.families if isinstance(family, Mixed) else [family]):
        marked = ((variable == k) & np.isfinite(left_out.mean))[chosen]
        rows = chosen[marked]
        size = np.ones(len(rows)) if data.size is None else np.asarray(data.size, float)[rows]
        error = None if data.std is None or not own.takes_errors else np.asarray(data.std, float)[rows] ** 2
        yield marked, Compound(Gaussian(left_out.mean[rows], left_out.variance[rows] + _TAIL), own, size, error)


def in_blocks(every: Compound, seed: int) -> Iterator[tuple[np.ndarray, Compound | Empirical]]:
    """Yield the numbers of some rows and their distributions, as draws if the family has no distribution function."""
    latent, family = every.latent, every.family
    for block in padded_blocks(len(every.size)):
        error = None if every.error is None else every.error[block]
        given = Compound(Gaussian(latent.mean[block], latent.variance[block]), family, every.size[block], error)
        yield block, given if has_cdf(family, error) else _drawn(given, seed)


def residual_table(outcome: Outcome, found: pd.DataFrame) -> pd.DataFrame:
    """Put those of all measurements in the rows of the training tables."""
    tables = []
    for k, encoding in enumerate(outcome.encodings):
        own = found.loc[found.variable == k, ["mean", "sd", "residual"]].reset_index(drop=True)
        places = encoding.places(len(own))
        tables.append(table := own.reindex(places.to_numpy()).set_axis(places.index))
        if (alone := table["mean"].isna().to_numpy() & (places.to_numpy() >= 0)).any():
            warn(
                f"Without its own measurement the trend is unknown in {count(alone.sum(), 'row')}"
                f" ({rows(table.index[alone])}), as at the only row of a level. The residuals there are NaN."
            )
    return pd.concat(tables, keys=list(outcome.variables)) if outcome.variables else tables[0]


def left_out_scores(found: pd.DataFrame, gaussian: bool, binary: bool) -> dict[str, float]:
    """Score some measurements of one variable. The coverage is that of 95% intervals."""
    observed, mean, sd, residual = found[["observed", "mean", "sd", "residual"]].to_numpy().T
    coverage = {"95% coverage": np.mean(ndtr(np.abs(residual)) < 0.975)}
    if not found.exact.all():  # the errors of the exact rows alone would mislead
        return coverage
    if binary and len(set(observed)) == 2:
        return binary_scores(observed, mean)
    scores = {"RMSE": np.sqrt(np.mean((observed - mean) ** 2)), "MAE": np.mean(np.abs(observed - mean))}
    scores |= {"CRPS": np.mean(gaussian_crps(observed - mean, sd))} if gaussian else {}
    return scores | coverage


def variable_numbers(outcome: Outcome) -> np.ndarray:
    """Return which of several variables each measurement is of, or zeros."""
    data = outcome.data
    if not outcome.variables:
        return np.zeros(len(data.response), int)
    of_site = outcome.axes.variable(np.asarray(data.coords))
    found = of_site[: data.points] if data.site is None else of_site[data.site]
    if (areal := data.footprints) is not None:
        found = np.r_[found, of_site[areal.site[np.unique(areal.row, return_index=True)[1]]]]
    return found.astype(int)


def _of_family(every: Compound, observed: np.ndarray, side: np.ndarray, seed: int) -> np.ndarray:
    """Return the mean, the standard deviation and the quantile residual (Dunn and Smyth, 1996).

    That of a censored row is drawn from the part of the distribution beyond its limit.
    """
    found = np.empty((len(observed), 4))
    for block, form in in_blocks(every, seed):
        found[block] = np.column_stack([*form.moments(), *form.probabilities(observed[block])])
    mean, variance, less, most = found.T
    less, most = np.where(side < 0, 0, less), np.where(side > 0, 1, most)
    probability = less + (most - less) * generator(seed).random(len(observed))
    return np.column_stack([mean, np.sqrt(variance), ndtri(np.clip(probability, _TAIL, 1 - _TAIL))])


def _drawn(given: Compound, seed: int) -> Empirical:
    normal = generator(seed).normal(size=(_DRAWS, 1))
    families = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (_DRAWS, *np.shape(leaf))), given.family)
    latent = given.latent.mean[None] + np.sqrt(given.latent.variance)[None] * normal
    values = measure(
        families, latent, given.size, jax.random.split(jax.random.key(seed), len(given.size)), given.error
    )[0]
    return Empirical(np.asarray(values).T, *given.moments())
