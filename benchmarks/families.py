"""Coverage of 90% intervals for the mean, in simulations of each family."""

import argparse

import numpy as np
import pandas as pd
from scipy import special

import jaxfrk
from benchmarks.polygons import CENTRES, KINDS, field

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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    parser.add_argument("--sites", type=int, default=600)
    parser.add_argument("--fields", type=int, default=8, help="of each kind")
    arguments = parser.parse_args()
    results = {family: trials(family, arguments.sites, arguments.fields) for family in arguments.families}
    print(pd.DataFrame(results).T.to_string(float_format="{:.3f}".format))
