"""The engine for points where it is stretched: along tracks, with weak rows, and on a large grid."""

import time
from collections.abc import Sequence

import numpy as np
import pandas as pd

import jaxfrk
from benchmarks.datasets import find, locate
from benchmarks.measure import Rows


def tracks(rows: Sequence[int]) -> Rows:
    """Fit canopy heights along flight lines, with more and more rows, and score whole lines that are held out."""
    train, test = (pd.read_csv(find(f"bcef_{part}.csv.gz")) for part in ("train", "test"))
    for count in rows:
        fitted = jaxfrk.fit("height ~ tree_cover", train.sample(count, random_state=0), ("x", "y"))
        yield f"{count:,} rows", dict(fitted.score(test))


def weak_rows(rows: Sequence[int]) -> Rows:
    """Recover a calm field from under much noise, with neighbours and on the lattices."""

    def calm(count: int, seed: int) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        table = pd.DataFrame(rng.random((count, 2)), columns=["x", "y"])
        table["truth"] = np.sin(4 * table.x) * np.sin(4 * table.y)
        return table.assign(z=table.truth + rng.normal(0, 0.3, count))

    test = calm(5000, 1)
    for count in rows:
        for name, neighbours in ("neighbours", "auto"), ("lattices", 0):
            found = jaxfrk.fit("z ~ 1", calm(count, 0), ("x", "y"), neighbours=neighbours).predict(test)
            covered = test.truth.between(found.lower, found.upper).mean()
            yield (
                f"{count:,} rows, {name}",
                {"rmse": np.mean((found["mean"] - test.truth) ** 2) ** 0.5, "coverage": covered},
            )


def predictions(side: int) -> Rows:
    """Predict a square grid over the satellite data, with standard errors: first with compilation, and then again."""
    train = pd.read_csv(locate("heaton")[0])
    fitted = jaxfrk.fit("temp ~ lon + lat", train, ("lon", "lat"))
    lon, lat = np.meshgrid(*(np.linspace(axis.min(), axis.max(), side) for axis in (train.lon, train.lat)))
    for name in "first", "again":
        started = time.perf_counter()
        fitted.predict({"lon": lon.ravel(), "lat": lat.ravel()})
        yield f"{side**2:,} points, {name}", {"seconds": time.perf_counter() - started}
