"""Real data of other kinds: counts, the globe and footprints."""

import time

import numpy as np
import pandas as pd
import shapely

import jaxfrk
from benchmarks.datasets import find
from benchmarks.measure import Rows
from jaxfrk.results.scores import scores


def counts() -> Rows:
    """Map infant deaths by county and by cell, and the intensity of trees."""
    counties = jaxfrk.read_table(find("nc_sids.geojson"))
    cells = jaxfrk.BAUs.grid(counties, cellsize=0.08, boundary=counties)
    fitted = jaxfrk.fit("SID74 ~ 1", counties, family="poisson", exposure="BIR74", baus=cells)
    by_county, by_cell = fitted.predict(counties)["mean"], fitted.predict()["mean"]
    for name, risk in {"county": by_county, "cell": by_cell}.items():
        yield f"deaths per 1,000 births, by {name}", {"lowest": 1000 * risk.min(), "highest": 1000 * risk.max()}
    yield "deaths", {"expected": by_county @ counties.BIR74, "counted": counties.SID74.sum()}
    trees = pd.read_csv(find("bei_points.csv"))
    fitted = jaxfrk.fit_intensity(trees, ("x", "y"), window=(0, 0, 1000, 500))
    yield "trees", {"expected": fitted.predict()["mean"] @ fitted.baus.table.area, "counted": len(trees)}


def globe() -> Rows:
    """Map three days of AIRS CO₂ on the sphere, and score a random tenth that was held out."""
    airs = pd.read_csv(find("airs.csv.gz")).query("date <= '2003-05-03'")
    held_out = airs.sample(frac=0.1, random_state=0)
    train = airs.drop(held_out.index)
    lon, lat = np.meshgrid(np.arange(-179.5, 180), np.arange(-89.5, 90))
    started = time.perf_counter()
    fitted = jaxfrk.fit("co2 ~ lat", train, coords=("lon", "lat"), manifold="sphere", std="std")
    fitted.predict({"lon": lon.ravel(), "lat": lat.ravel()})
    cost = {"seconds": time.perf_counter() - started}
    east, west = (fitted.predict({"lon": side, "lat": lat[:, 0]}) for side in (179.999, -179.999))
    yield "jaxfrk", dict(fitted.score(held_out)) | cost | {"jump at the date line": np.abs(east - west).max(axis=None)}
    line = np.polynomial.Polynomial.fit(train.lat, train.co2, 1)
    yield "trend", scores(held_out.co2, line(held_out.lat), np.std(train.co2 - line(train.lat)))


def meuse() -> Rows:
    """Fit Meuse zinc as points, as square footprints and as both, and predict its grid and blocks."""
    points, grid = pd.read_csv(find("meuse.csv")), pd.read_csv(find("meuse_grid.csv"))
    squares = points.assign(geometry=shapely.box(*(points[a] + d for d in (-150, 150) for a in "xy")))
    corners = np.unique(grid[["x", "y"]] // 500 * 500, axis=0).T
    blocks = {"geometry": shapely.box(*corners, *corners + 500)}
    for name, data in {"points": points, "squares": squares, "both": [points[::2], squares[1::2]]}.items():
        fitted = jaxfrk.fit("log(zinc) ~ sqrt(dist)", data, coords=("x", "y"), baus=grid)
        cells, regions = fitted.predict(grid), fitted.predict(blocks)
        figures = {
            "slope": fitted.coefficients.estimate["sqrt(dist)"],
            "mean of cells": cells["mean"].mean(skipna=False),
            "sd of a cell": cells["sd"].mean(skipna=False),
            "sd of a block": regions["sd"].mean(skipna=False),
        }
        yield name, figures
