"""Map three days of AIRS CO₂ on the sphere, and score a random tenth that was held out."""

import time

import numpy as np
import pandas as pd

import jaxfrk
from benchmarks.datasets import find
from jaxfrk.tables.scores import scores

if __name__ == "__main__":
    airs = pd.read_csv(find("airs.csv.gz")).query("date <= '2003-05-03'")
    held_out = airs.sample(frac=0.1, random_state=0)
    train = airs.drop(held_out.index)
    lon, lat = np.meshgrid(np.arange(-179.5, 180), np.arange(-89.5, 90))

    started = time.perf_counter()
    fitted = jaxfrk.fit("co2 ~ lat", train, coords=("lon", "lat"), manifold="sphere", std="std")
    fitted.predict({"lon": lon.ravel(), "lat": lat.ravel()})
    print(f"{fitted}, and a one-degree grid: {time.perf_counter() - started:.1f} s")

    predicted, line = fitted.predict(held_out, "observation"), np.polynomial.Polynomial.fit(train.lat, train.co2, 1)
    results = {
        "jaxfrk": scores(held_out.co2, predicted["mean"], predicted["sd"]),
        "trend": scores(held_out.co2, line(held_out.lat), np.std(train.co2 - line(train.lat))),
    }
    print(pd.DataFrame(results).T.to_string(float_format="{:.4g}".format))
    east, west = (fitted.predict({"lon": side, "lat": lat[:, 0]}) for side in (179.999, -179.999))
    print(f"Largest difference across the date line: {np.abs(east - west).max(axis=None):.1e} ppm")
