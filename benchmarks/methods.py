"""Each method as a user runs it, from a training file and a test file to predictions.

The files begin with two coordinates and the response. `depth`, `time` and `by` name further columns.
"""

import json
import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.measure import run_cold
from benchmarks.simulations import rough_chunks
from jaxfrk.results.scores import scores


def run_jaxfrk(
    train: Path,
    test: Path,
    out: Path,
    depth: str | None = None,
    together: bool = True,
    **options: Any,
) -> dict[str, float]:
    """Fit a linear trend, and predict: `together` by `run`, or by two commands."""
    x, y, response = pd.read_csv(train, nrows=0).columns[:3]
    coords = [x, y, *filter(None, [depth])]
    settings = {"formula": f"{response} ~ {' + '.join(filter(None, [*coords, options.get('time')]))}", **options}
    settings, model = (
        {name: value for name, value in settings.items() if value is not None},
        out.with_name("model.jaxfrk"),
    )
    if together:
        lines = ["[fit]", *_toml(data=train.resolve(), coords=coords, **settings)]
        lines += ["[predict]", *_toml(data=test.resolve(), target="observation", out=out)]
        (config := out.with_name("run.toml")).write_text("\n".join(lines), encoding="utf-8")
        return run_cold(["-m", "jaxfrk", "run", config, "--quiet"])
    flags = [f"--{name}={value}" for name, value in settings.items()]
    devices = [flag for flag in flags if flag.startswith("--devices")]
    return run_cold(
        ["-m", "jaxfrk", "fit", train, "--coords", *coords, "--out", model, "--quiet", *flags],
        ["-m", "jaxfrk", "predict", model, test, "--target", "observation", "--out", out, "--quiet", *devices],
    )


def run_script(train: Path, test: Path, out: Path, warm: bool = False) -> dict[str, float]:
    """Do the same from a plain script. If it is `warm`, a simulated table with a tenth fewer rows came before."""
    script, other = Path(__file__).with_name("everyday.py"), out.with_name("other.csv")
    if warm:
        next(rough_chunks(len(pd.read_csv(train)) * 9 // 10, 0, across=256)).to_csv(other, index=False)
    return run_cold([script, train, test, out], after=[[script, other, other, out]] * warm) | {
        "of which compiling": math.nan
    }


def _toml(**values: Any) -> list[str]:
    return [f"{name} = {json.dumps(value, default=str)}" for name, value in values.items()]


def run_gpboost(
    train: Path,
    test: Path,
    out: Path,
    setting: str,
    third: str | None = None,
    by: str | None = None,
    smoothness: float = 0.5,
) -> dict[str, float]:
    """Run GPBoost in a process of its own."""
    coords = [*pd.read_csv(train, nrows=0).columns[:2], *filter(None, [third])]
    options = {"coords": coords, "setting": setting, "by": by, "smoothness": smoothness}
    return run_cold([Path(__file__).with_name("gpboost_run.py"), train, test, out, json.dumps(options)])


def score(method: Callable[..., dict[str, float]], train: Path, test: Path, **options: Any) -> dict[str, float]:
    """Return a method's scores on the test file's third column, and its cost."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "predictions.csv")
        cost = method(train, test, out, **options)
        predicted = pd.read_csv(out)
    truth = pd.read_csv(test).iloc[:, 2]
    return scores(truth, predicted["mean"], predicted["sd"]) | cost
