"""Run jaxfrk and GPBoost one after the other on a data set, and compare scores, time and memory."""

import argparse
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.datasets import DATASETS, locate
from benchmarks.measure import run_cold
from jaxfrk.tables.scores import scores


def compare(train: Path, test: Path) -> pd.DataFrame:
    """Return one row for each method, and their ratios."""
    truth = pd.read_csv(test)
    x, y, response = truth.columns[:3]
    with tempfile.TemporaryDirectory() as folder:
        model, out = Path(folder, "model.jaxfrk"), Path(folder, "predictions.csv")
        methods = {
            "jaxfrk": [
                [
                    "-m",
                    "jaxfrk",
                    "fit",
                    train,
                    "--formula",
                    f"{response} ~ {x} + {y}",
                    "--coords",
                    x,
                    y,
                    "--out",
                    model,
                ],
                ["-m", "jaxfrk", "predict", model, test, "--target", "observation", "--out", out],
            ],
            "GPBoost": [[Path(__file__).with_name("gpboost_run.py"), train, test, out]],
        }
        results = {}
        for name, commands in methods.items():
            print(f"Running {name}", flush=True)
            cost = run_cold(*commands)
            predicted = pd.read_csv(out)
            results[name] = scores(truth[response], predicted["mean"], predicted["sd"]) | cost
    table = pd.DataFrame(results).T
    table.loc["ratio"] = table.loc["jaxfrk"] / table.loc["GPBoost"]
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", choices=DATASETS)
    print(compare(*locate(parser.parse_args().data)).to_string(float_format="{:.4g}".format))
