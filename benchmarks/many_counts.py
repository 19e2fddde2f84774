"""The time to fit 100,000 Poisson counts, beside that for Gaussian values on the same sites."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.ndimage import map_coordinates

from benchmarks.measure import run_cold
from benchmarks.polygons import PIXELS, field

if __name__ == "__main__":
    rng, results = np.random.default_rng(0), {}
    sites = rng.random((100_000, 2))
    latent = 1 + 0.7 * map_coordinates(field(rng, 0.5, 0.2).reshape(PIXELS, PIXELS), sites.T * (PIXELS - 1))
    responses = {"gaussian": latent + rng.normal(0, 0.5, len(sites)), "poisson": rng.poisson(np.exp(latent))}
    with tempfile.TemporaryDirectory() as folder:
        data, model = Path(folder, "data.csv"), Path(folder, "model.jaxfrk")
        pd.DataFrame(sites, columns=["x", "y"]).assign(**responses).to_csv(data, index=False)
        for family in responses:
            options = "--formula", f"{family} ~ 1", "--coords", "x", "y", "--family", family, "--out", model
            results[family] = pd.Series(run_cold(["-m", "jaxfrk", "fit", data, *options]))
    results["ratio"] = results["poisson"] / results["gaussian"]
    print(pd.DataFrame(results).T.to_string(float_format="{:.3g}".format))
