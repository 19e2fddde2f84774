"""Time and memory of the two commands on a simulated table of any size."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.methods import run_jaxfrk, score

TEST_ROWS = 10_000
WAVES = 200


def simulate(rows: int) -> pd.DataFrame:
    """Return uniform sites, with random waves whose covariance is exp(−d / 0.2) and noise of sd 0.2."""
    rng = np.random.default_rng(0)
    sites, z = rng.random((rows, 2)), rng.normal(0, 0.2, rows)
    for frequency in rng.normal(size=(WAVES, 2)) / np.abs(rng.normal(size=(WAVES, 1))) / 0.2:
        z += np.sqrt(2 / WAVES) * np.cos(sites @ frequency + rng.uniform(0, 2 * np.pi))
    return pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "z": z})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", type=int)
    table = simulate(parser.parse_args().rows + TEST_ROWS)
    with tempfile.TemporaryDirectory() as folder:
        train, test = Path(folder, "train.csv"), Path(folder, "test.csv")
        table[TEST_ROWS:].to_csv(train, index=False)
        table[:TEST_ROWS].to_csv(test, index=False)
        print(pd.Series(score(run_jaxfrk, train, test)).to_string(float_format="{:.4g}".format))
