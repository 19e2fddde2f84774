"""Adaptive basis selection beside its global bisquares alone, on simulated counts and presences."""

import argparse
import time

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxfrk
from benchmarks.simulations import patchwork
from jaxfrk.tables.scores import binary_scores

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("family", choices=["gaussian", "poisson", "bernoulli"])
    parser.add_argument("--sites", type=int, default=2000)
    parser.add_argument("--fields", type=int, default=3)
    options, results = parser.parse_args(), []
    for seed in range(options.fields):
        table, rng = patchwork(seed, options.sites + 2000), np.random.default_rng(seed)
        table["z"] = {
            "gaussian": rng.normal(table.truth, 0.3),
            "poisson": rng.poisson(np.exp(table.truth)),
            "bernoulli": rng.binomial(1, expit(table.truth)),
        }[options.family]
        train, test = table[: options.sites], table[options.sites :]
        choices = {"adaptive": {"method": "adaptive"}, "global": {"prior": "independent"}, "default": {}}
        for name, choice in choices.items():
            started = time.perf_counter()
            fitted = jaxfrk.fit("z ~ 1", train, ("x", "y"), family=options.family, **choice)
            seconds, mean = time.perf_counter() - started, fitted.predict(test)["mean"]
            choices["global"].setdefault("basis", fitted.model.basis)
            latent = fitted.predict(test, "latent")
            scores = {"RMSE": np.sqrt(np.mean((mean - test.z) ** 2)), "seconds": seconds}
            scores["coverage"] = test.truth.between(latent.lower, latent.upper).mean()
            results.append({"method": name} | scores | (binary_scores(test.z, mean) if test.z.max() == 1 else {}))
    print(pd.DataFrame(results).groupby("method").mean().to_string(float_format="{:.4g}".format))
