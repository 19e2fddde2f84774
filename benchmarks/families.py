"""Simulations of each family: the coverage of 90% intervals, and the time for many counts."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special
from scipy.ndimage import map_coordinates

import jaxfrk
from benchmarks.measure import Rows, run_cold
from benchmarks.polygons import CENTRES, KINDS, PIXELS, field
from benchmarks.surveys import catches

# The options of the fit, the mean for a field y of variance 1, and a draw for that mean.
FAMILIES = {
    "bernoulli": ({}, lambda y: special.expit(1.5 * y), lambda rng, mean: rng.binomial(1, mean)),
    "binomial": ({"trials": "size"}, special.expit, lambda rng, mean: rng.binomial(10, mean)),
    "poisson": ({}, lambda y: np.exp(1 + 0.7 * y), lambda rng, mean: rng.poisson(mean)),
    "negative_binomial": (
        {},
        lambda y: np.exp(1.5 + 0.7 * y),
        lambda rng, mean: rng.negative_binomial(4, 4 / (4 + mean)),
    ),
    "gamma": ({}, lambda y: np.exp(0.7 * y), lambda rng, mean: rng.gamma(4, mean / 4)),
    "inverse_gaussian": ({}, lambda y: np.exp(0.5 * y), lambda rng, mean: rng.wald(mean, 5)),
    "box_cox": ({}, lambda y: np.exp(0.7 * y), lambda rng, mean: mean * rng.lognormal(-0.08, 0.4, len(mean))),
}
FURTHER = {
    "gaussian": ({}, lambda y: y, lambda rng, mean: rng.normal(mean, 0.3)),
    "student_t": ({}, lambda y: y, lambda rng, mean: mean + 0.3 * rng.standard_t(4, len(mean))),
    "lognormal": FAMILIES["box_cox"],
    "beta": ({}, special.expit, lambda rng, mean: rng.beta(15 * mean, 15 * (1 - mean))),
    "tweedie": ({}, lambda y: np.exp(1 + 0.7 * y), catches),
    "hurdle_gamma": ({}, lambda y: np.exp(1 + 0.7 * y), catches),
    "zero_inflated_poisson": (
        {},
        lambda y: np.exp(1 + 0.7 * y),
        lambda rng, mean: rng.poisson(mean / 0.8) * (rng.random(len(mean)) < 0.8),
    ),
}
_OTHER_SCALES = "box_cox", "hurdle_gamma", "zero_inflated_poisson"  # whose coefficients are not those of the mean
_SLOPES = {"white": 0.4, "smooth": 0.3}  # of two covariates in y


def trials(family: str, sites: int, fields: int, seed: int = 1) -> pd.Series:
    """Return the average coverage of the mean, for each kind of field and for all, and that of the coefficients."""
    (options, mean_of, draw), rng, found = (FAMILIES | FURTHER)[family], np.random.default_rng(seed), []
    pixels = rng.permutation(len(CENTRES))[: sites + 1000]
    table = pd.DataFrame(CENTRES[pixels], columns=["x", "y"]).assign(size=10)
    for kind in np.repeat(list(KINDS), fields):
        table = table.assign(white=rng.normal(size=len(pixels)), smooth=field(rng, 1.5, 0.3)[pixels])
        mean = mean_of(field(rng, *KINDS[kind])[pixels] + table[list(_SLOPES)].to_numpy() @ list(_SLOPES.values()))
        data = table.assign(z=draw(rng, mean))[:sites]
        fit = jaxfrk.fit("z ~ white + smooth", data, ("x", "y"), family=family, **options)
        predicted, trend = fit.predict(table[sites:], level=0.9), fit.coefficients
        covered = np.mean((predicted["lower"] < mean[sites:]) & (mean[sites:] < predicted["upper"]))
        found.append({kind: covered, "mean": covered})
        if family not in _OTHER_SCALES:
            at = mean_of(np.array([0, *_SLOPES.values()]))
            at = at if fit.model.family is None else np.asarray(fit.model.family.to_latent(at))
            right = np.abs(trend.estimate - np.r_[at[0], at[1:] - at[0]]) < special.ndtri(0.95) * trend.se
            found[-1] |= {"coefficients": right.mean(), **right}
    return pd.DataFrame(found).mean()


def coverage(families: Sequence[str], sites: int, fields: int, seed: int) -> Rows:
    """Simulate this many fields of each kind for each family."""
    return ((family, dict(trials(family, sites, fields, seed))) for family in families)


def many_counts(folder: Path, rows: int) -> Rows:
    """Time a fit to Poisson counts, beside one to Gaussian values on the same sites."""
    rng, data = np.random.default_rng(0), folder / "data.csv"
    sites = rng.random((rows, 2))
    latent = 1 + 0.7 * map_coordinates(field(rng, 0.5, 0.2).reshape(PIXELS, PIXELS), sites.T * (PIXELS - 1))
    responses = {"gaussian": latent + rng.normal(0, 0.5, len(sites)), "poisson": rng.poisson(np.exp(latent))}
    pd.DataFrame(sites, columns=["x", "y"]).assign(**responses).to_csv(data, index=False)
    for family in responses:
        options = "--formula", f"{family} ~ 1", "--coords", "x", "y", "--family", family, "--out", folder / "model"
        yield family, run_cold(["-m", "jaxfrk", "fit", data, *options])
