"""Counts on real data: infant deaths by county, and the positions of trees."""

import geopandas
import pandas as pd

import jaxfrk
from benchmarks.datasets import find

if __name__ == "__main__":
    counties = geopandas.read_file(find("nc_sids.geojson"))
    cells = jaxfrk.BAUs.grid(counties, cellsize=0.08, boundary=counties)
    fitted = jaxfrk.fit("SID74 ~ 1", counties, family="poisson", exposure="BIR74", baus=cells)
    by_county, by_cell = fitted.predict(counties)["mean"], fitted.predict()["mean"]
    for name, risk in {"county": by_county, "cell": by_cell}.items():
        print(f"Deaths per 1,000 births, by {name}: {1000 * risk.min():.2f} to {1000 * risk.max():.2f}")
    print(f"Expected deaths: {by_county @ counties.BIR74:.1f}; counted: {counties.SID74.sum():.0f}")

    trees = pd.read_csv(find("bei_points.csv"))
    fitted = jaxfrk.fit_intensity(trees, ("x", "y"), window=(0, 0, 1000, 500))
    print(f"Integral of the intensity: {fitted.predict()['mean'] @ fitted.baus.table.area:.1f}; trees: {len(trees)}")
