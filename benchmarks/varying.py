"""The default model beside the models whose character changes, on real or simulated data."""

import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

import jaxfrk
from benchmarks.datasets import locate
from benchmarks.measure import Rows
from benchmarks.simulations import WARPS, step, warped_field
from jaxfrk.results.scores import scores

MODELS = {
    "default": {},
    "lattices": {"neighbours": 0},
    "warped": {"warp": "auto"},
    "variance": {"varying": "variance"},
    "range": {"varying": "range"},
    "both": {"varying": ["variance", "range"]},
}


def problems(name: str, fields: int) -> list[tuple[str, pd.DataFrame, pd.DataFrame]]:
    """Return formulas with training and test tables, whose response is z and whose coordinates come first."""
    if name == "step":
        grid = pd.DataFrame({"x": [k / 2000 - 0.5 for k in range(2001)]})
        return [("z ~ 1", step(seed), grid.assign(truth=(grid.x.abs() < 0.2) - 0.5)) for seed in range(fields)]
    if name in WARPS:
        tables = [warped_field(name, seed, 4000) for seed in range(fields)]
        return [("z ~ 1", table[:2000], table[2000:]) for table in tables]
    train, test = (pd.read_csv(path).set_axis(["x", "y", "z"], axis=1) for path in locate(name))
    return [("z ~ x + y", train, test)]


def compare(data: Sequence[str], models: Sequence[str], fields: int = 1) -> Rows:
    """Average each model's scores over the fields of each kind of data."""
    for kind in data:
        results = pd.DataFrame(_trials(kind, models, fields)).groupby(["target", "model"]).mean()
        yield from ((", ".join([kind, *names]), dict(row.dropna())) for names, row in results.iterrows())


def _trials(data: str, models: Sequence[str], fields: int) -> Iterator[dict[str, Any]]:
    for formula, train, test in problems(data, fields):
        for name in models:
            started = time.perf_counter()
            fitted = jaxfrk.fit(formula, train, list(train.filter(["x", "y"])), **MODELS[name])
            seconds = time.perf_counter() - started
            for column, target in {"z": "observation", "truth": "mean"}.items():
                if column in test:
                    found = fitted.predict(test, target)
                    scored = scores(test[column], found["mean"], found["sd"])
                    yield ({"target": target, "model": name, **scored, "seconds": seconds})
        if data == "step":  # nothing can tell where in its gap a jump lies, so on average this is the best
            known = train.sort_values("x")
            scored = scores(test.truth, np.interp(test.x, known.x, known.truth), np.ones(len(test)))
            yield ({"target": "mean", "model": "noise-free lines", "RMSE": scored["RMSE"]})
