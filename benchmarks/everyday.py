"""What a user does in Python: one table in a whole process, or one small table after another.

`python -m benchmarks.everyday TRAIN TEST OUT` fits and predicts, as the shortest script would.
"""

import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import jaxfrk

if TYPE_CHECKING:
    from benchmarks.measure import Rows

_COVARIATES = ["a", "b", "c"]


def script(train_path: str, test_path: str, out: str) -> None:
    """Fit a linear trend, and write the predictions of new observations."""
    train, test = pd.read_csv(train_path), pd.read_csv(test_path)
    x, y, response = train.columns[:3]
    jaxfrk.fit(f"{response} ~ {x} + {y}", train, (x, y)).predict(test, "observation").to_csv(out, index=False)


def one_after_another(fits: int, fewest: int, most: int) -> "Rows":
    """After a first fit, time others with their own numbers of rows, covariates and predictions; then five folds."""
    from benchmarks.gpboost_run import fit_and_predict
    from benchmarks.simulations import groups
    from jaxfrk.results.scores import scores

    rng, tasks = np.random.default_rng(0), []
    for number, rows in enumerate([500, *rng.permutation(np.geomspace(fewest, most, fits)).astype(int)]):
        table, names = groups(1, rows + rng.integers(20, 500), number), _COVARIATES[: number % 4]
        table[names] = rng.normal(size=(len(table), len(names)))
        table["z"] += table[names].sum(axis=1)
        tasks.append((table[:rows], table[rows:], names))

    def ours(train: pd.DataFrame, test: pd.DataFrame, names: list[str]) -> pd.DataFrame:
        return jaxfrk.fit(" + ".join(["z ~ 1", *names]), train, ("x", "y")).predict(test, "observation")

    def peer(train: pd.DataFrame, test: pd.DataFrame, names: list[str]) -> pd.DataFrame:
        return fit_and_predict(train, test, ["x", "y"], "quick", 0.5, names)

    for name, method in ("jaxfrk", ours), ("GPBoost, quick", peer):
        method(*tasks[0])
        seconds, found = _timed(lambda method=method: pd.concat([method(*task) for task in tasks[1:]]))
        truth = pd.concat([test.z for _, test, _ in tasks[1:]]).to_numpy()
        yield name, scores(truth, found["mean"].to_numpy(), found["sd"].to_numpy()) | {"seconds": seconds}
    for table in (groups(1, rows) for rows in (fewest, most)):
        alone = np.median([_timed(lambda table=table: ours(table, table[::5], []))[0] for _ in range(3)])
        seconds = _timed(lambda table=table: jaxfrk.cross_validate("z ~ 1", table, ("x", "y"), folds=5))[0]
        yield f"five folds of {len(table):,} rows", {"seconds": seconds, "in warm fits": seconds / alone}


def _timed(function: Callable[[], Any]) -> tuple[float, Any]:
    started, found = time.perf_counter(), function()
    return time.perf_counter() - started, found


if __name__ == "__main__":
    script(*sys.argv[1:])
