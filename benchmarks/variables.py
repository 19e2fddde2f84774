"""Several variables: the first is predicted from the others, which are known at the test rows or hidden there too."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

import jaxfrk
from benchmarks.datasets import find
from benchmarks.measure import Rows, run_cold
from jaxfrk.results.scores import scores


class Task(NamedTuple):
    """The training and the test file, and their columns."""

    files: str
    coords: tuple[str, str]
    variables: tuple[str, ...]
    time: str | None = None


TASKS = {
    "jura": Task("jura_{}.csv", ("Xloc", "Yloc"), ("Cd", "Ni", "Zn")),
    "gemas": Task("gemas_{}.csv.gz", ("x", "y"), ("log_zn", "log_fe", "log_v", "log_cr")),
    "weather": Task("weather_{}.csv.gz", ("lon", "lat"), ("tmax", "tmin", "dew"), "day"),
}


def compare(folder: Path, tasks: Sequence[str], models: Sequence[str]) -> Rows:
    """Run each model in a cold process: "joint", "conditional", "covariates", "hidden" or "alone"."""
    for name in tasks:
        truth = pd.read_csv(find(TASKS[name].files.format("test")))[TASKS[name].variables[0]]
        for model in models:
            cost = run_cold(["-c", "from benchmarks.variables import main; main()", name, model, folder / "out.csv"])
            found = pd.read_csv(folder / "out.csv")
            yield f"{name}, {model}", scores(truth, found["mean"], found.sd) | {"seconds": cost["seconds"]}


def main() -> None:
    """Fit and predict. The arguments are the task, the model and the file of predictions."""
    name, model, out = sys.argv[1:]
    files, coords, (first, *others), time = TASKS[name]
    train, test = (pd.read_csv(find(files.format(part))) for part in ("train", "test"))
    test = test.drop(columns=first)
    if model in ("alone", "covariates"):
        formula = f"{first} ~ {' + '.join(others) if model == 'covariates' else 1}"
        jaxfrk.fit(formula, train, coords, time=time).predict(test, "observation").to_csv(out)
        return
    rows = train if model == "hidden" else pd.concat([train, test], ignore_index=True)
    graph = {first: others} | {child: others[k + 1 :] for k, child in enumerate(others[:-1])}
    formulas = [f"{each} ~ 1" for each in (first, *others)]
    fitted = jaxfrk.fit(formulas, rows, coords, time=time, conditional=graph if model == "conditional" else None)
    fitted.predict(test, "observation", variable=first).to_csv(out)
