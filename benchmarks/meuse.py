"""Meuse zinc as points, as square footprints and as both, predicted on the grid and over blocks."""

import geopandas
import numpy as np
import pandas as pd
import shapely

import jaxfrk
from benchmarks.datasets import find

if __name__ == "__main__":
    points, grid = pd.read_csv(find("meuse.csv")), pd.read_csv(find("meuse_grid.csv"))
    squares = geopandas.GeoDataFrame(points, geometry=shapely.box(*(points[a] + d for d in (-150, 150) for a in "xy")))
    corners = np.unique(grid[["x", "y"]] // 500 * 500, axis=0).T
    blocks = geopandas.GeoDataFrame(geometry=shapely.box(*corners, *corners + 500))
    results = {}
    for name, data in {"points": points, "squares": squares, "both": [points[::2], squares[1::2]]}.items():
        fitted = jaxfrk.fit("log(zinc) ~ sqrt(dist)", data, coords=("x", "y"), baus=grid)
        cells, regions = fitted.predict(grid), fitted.predict(blocks)
        results[name] = {
            "slope": fitted.coefficients.estimate["sqrt(dist)"],
            "mean of cells": cells["mean"].mean(skipna=False),
            "sd of a cell": cells["sd"].mean(skipna=False),
            "sd of a block": regions["sd"].mean(skipna=False),
        }
    print(pd.DataFrame(results).T.to_string(float_format="{:.3f}".format))
