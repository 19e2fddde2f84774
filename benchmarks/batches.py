"""Many small fits with `by`, beside a loop of GPBoost."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.family_tasks import Task, by_gpboost, deviance
from benchmarks.measure import Rows, run_cold

_COUNTS = Task("poisson", ("x", "y"), "z")


def gaussian(folder: Path, devices: str | None, dtype: str, fits: int, sites: int, held_out: int) -> Rows:
    """Fit simulated fields with noise, and predict further sites of each."""
    from benchmarks.methods import run_gpboost, run_jaxfrk, score  # here, so that the peer's process loads no JAX

    files = _written(folder, fits, sites, held_out, False)
    yield "jaxfrk", score(run_jaxfrk, *files, by="group", devices=devices, dtype=dtype)
    yield "GPBoost, quick", score(run_gpboost, *files, setting="quick", by="group")


def counts(folder: Path, fits: int, sites: int, held_out: int) -> Rows:
    """Do the same for Poisson counts, whose log mean is 1 plus 0.7 times such a field."""
    files, out = _written(folder, fits, sites, held_out, True), folder / "means.npy"
    for method in ("jaxfrk", "GPBoost"):
        cost = run_cold(["-c", "from benchmarks.batches import fit_counts; fit_counts()", method, *files, out])
        score = deviance(_COUNTS, pd.read_csv(files[1]), np.load(out))
        yield method, {"deviance": score} | {key: cost[key] for key in ("seconds", "peak GB")}


def fit_counts() -> None:
    """Save the predicted means. The arguments are the method, and the training, test and result files."""
    method, *files, out = sys.argv[1:]
    train, test = map(pd.read_csv, files)
    if method == "jaxfrk":
        import jaxfrk

        means = jaxfrk.fit("z ~ 1", train, ("x", "y"), family="poisson", by="group").predict(test)["mean"]
    else:
        pairs = zip(train.groupby("group"), test.groupby("group"), strict=True)
        means = np.concatenate([by_gpboost(_COUNTS, known, new) for (_, known), (_, new) in pairs])
    np.save(out, means)


def _written(folder: Path, fits: int, sites: int, held_out: int, as_counts: bool) -> tuple[Path, Path]:
    from benchmarks.simulations import groups

    table, files = groups(fits, sites + held_out), (folder / "train.csv", folder / "test.csv")
    table = table.assign(z=np.random.default_rng(1).poisson(np.exp(1 + 0.7 * table.z))) if as_counts else table
    training = table.index % (sites + held_out) < sites
    table[training].to_csv(files[0], index=False)
    table[~training].to_csv(files[1], index=False)
    return files
