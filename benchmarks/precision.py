"""Real data in float32, beside float64."""

import time
from collections.abc import Sequence

import pandas as pd

import jaxfrk
from benchmarks.datasets import find
from benchmarks.measure import Rows

MODELS = {
    "heaton": {"formula": "temp ~ lon + lat", "coords": ("lon", "lat")},
    "argo": {"formula": "temp100 ~ lon + lat", "coords": ("lon", "lat"), "time": "day", "manifold": "sphere"},
    "hemlock": {
        "formula": "present ~ tmin + tmax + summer_rain + winter_rain + aet + deficit",
        "coords": ("x", "y"),
        "family": "bernoulli",
    },
}


def compare(data: Sequence[str]) -> Rows:
    """Fit each data set in both precisions, and score its test rows."""
    for name in data:
        train, test = (pd.read_csv(find(f"{name}_{part}.csv.gz")) for part in ("train", "test"))
        for dtype in "float64", "float32":
            started = time.perf_counter()
            scores = jaxfrk.fit(data=train, dtype=dtype, **MODELS[name]).score(test)
            yield f"{name}, {dtype}", dict(scores) | {"seconds": time.perf_counter() - started}
