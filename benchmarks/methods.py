"""Each method as a user runs it, from a training file and a test file to predictions."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from benchmarks.measure import run_cold
from jaxfrk.tables.scores import scores


def run_jaxfrk(train: Path, test: Path, out: Path) -> dict[str, float]:
    """Run `fit` with a linear trend and no other option, and then `predict`."""
    x, y, response = pd.read_csv(train, nrows=0).columns[:3]
    model = out.with_name("model.jaxfrk")
    return run_cold(
        ["-m", "jaxfrk", "fit", train, "--formula", f"{response} ~ {x} + {y}", "--coords", x, y, "--out", model],
        ["-m", "jaxfrk", "predict", model, test, "--target", "observation", "--out", out],
    )


def run_gpboost(train: Path, test: Path, out: Path) -> dict[str, float]:
    """Run GPBoost in a process of its own."""
    return run_cold([Path(__file__).with_name("gpboost_run.py"), train, test, out])


def score(method: Callable[[Path, Path, Path], dict[str, float]], train: Path, test: Path) -> dict[str, float]:
    """Return a method's scores on the test file's third column, and its cost."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "predictions.csv")
        cost = method(train, test, out)
        predicted = pd.read_csv(out)
    return scores(pd.read_csv(test).iloc[:, 2], predicted["mean"], predicted["sd"]) | cost
