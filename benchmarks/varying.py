"""The stationary default beside the models whose character changes, on real or simulated data."""

import argparse
import time

import numpy as np
import pandas as pd

import jaxfrk
from benchmarks.datasets import locate
from benchmarks.simulations import WARPS, step, warped_field
from jaxfrk.tables.scores import scores

MODELS = {
    "stationary": {},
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", choices=["sst", "heaton", "step", *WARPS])
    parser.add_argument("--models", nargs="+", choices=MODELS, default=["stationary", "warped", "variance"])
    parser.add_argument("--fields", type=int, default=5)
    options, results = parser.parse_args(), []
    for formula, train, test in problems(options.data, options.fields):
        for name in options.models:
            started = time.perf_counter()
            fitted = jaxfrk.fit(formula, train, list(train.filter(["x", "y"])), **MODELS[name])
            seconds = time.perf_counter() - started
            for column, target in {"z": "observation", "truth": "mean"}.items():
                if column in test:
                    found = fitted.predict(test, target)
                    scored = scores(test[column], found["mean"], found["sd"])
                    results.append({"target": target, "model": name, **scored, "seconds": seconds})
        if options.data == "step":  # nothing can tell where in its gap a jump lies, so on average this is the best
            known = train.sort_values("x")
            scored = scores(test.truth, np.interp(test.x, known.x, known.truth), np.ones(len(test)))
            results.append({"target": "mean", "model": "noise-free lines", "RMSE": scored["RMSE"]})
    print(pd.DataFrame(results).groupby(["target", "model"]).mean().to_string(float_format="{:.4g}".format))
