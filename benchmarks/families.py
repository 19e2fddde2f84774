"""Simulations of each family: the coverage of 90% intervals for the mean, and the time for many counts."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special
from scipy.ndimage import map_coordinates

import jaxfrk
from benchmarks.measure import Rows, run_cold
from benchmarks.polygons import CENTRES, KINDS, PIXELS, field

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


def trials(family: str, sites: int, fields: int) -> pd.Series:
    """Return the average coverage for each kind of field."""
    (options, mean_of, draw), rng, found = FAMILIES[family], np.random.default_rng(0), {}
    pixels = rng.permutation(len(CENTRES))[: sites + 1000]
    table = pd.DataFrame(CENTRES[pixels], columns=["x", "y"]).assign(size=10)
    for kind in KINDS:
        covered = []
        for _ in range(fields):
            mean = mean_of(field(rng, *KINDS[kind])[pixels])
            data = table.assign(z=draw(rng, mean))[:sites]
            predicted = jaxfrk.fit("z ~ 1", data, ("x", "y"), family=family, **options).predict(
                table[sites:], level=0.9
            )
            covered.append((predicted["lower"] < mean[sites:]) & (mean[sites:] < predicted["upper"]))
        found[kind] = np.mean(covered)
    return pd.Series(found)


def coverage(families: Sequence[str], sites: int, fields: int) -> Rows:
    """Simulate this many fields of each kind for each family."""
    return ((family, dict(trials(family, sites, fields))) for family in families)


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
