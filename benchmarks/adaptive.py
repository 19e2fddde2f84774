"""Adaptive basis selection beside its global bisquares alone, on simulated counts and presences."""

import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxfrk
from benchmarks.measure import Rows
from benchmarks.simulations import patchwork
from jaxfrk.results.scores import binary_scores


def selection(families: Sequence[str], sites: int, fields: int) -> Rows:
    """Average the scores of three models over fields."""
    for family in families:
        results = pd.DataFrame([row for seed in range(fields) for row in _trial(family, sites, seed)])
        yield from ((f"{family}, {name}", dict(row)) for name, row in results.groupby("method").mean().iterrows())


def _trial(family: str, sites: int, seed: int) -> Iterator[dict[str, Any]]:
    table, rng = patchwork(seed, sites + 2000), np.random.default_rng(seed)
    table["z"] = {
        "gaussian": rng.normal(table.truth, 0.3),
        "poisson": rng.poisson(np.exp(table.truth)),
        "bernoulli": rng.binomial(1, expit(table.truth)),
    }[family]
    train, test = table[:sites], table[sites:]
    choices = {"adaptive": {"method": "adaptive"}, "global": {"prior": "independent"}, "default": {}}
    for name, choice in choices.items():
        started = time.perf_counter()
        fitted = jaxfrk.fit("z ~ 1", train, ("x", "y"), family=family, **choice)
        seconds, mean = time.perf_counter() - started, fitted.predict(test)["mean"]
        choices["global"].setdefault("basis", fitted.model.basis)
        latent = fitted.predict(test, "latent")
        scores = {"RMSE": np.sqrt(np.mean((mean - test.z) ** 2)), "seconds": seconds}
        scores["coverage"] = test.truth.between(latent.lower, latent.upper).mean()
        yield ({"method": name} | scores | (binary_scores(test.z, mean) if test.z.max() == 1 else {}))
