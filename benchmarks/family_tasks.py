"""Eight real tasks with presences, counts and catches, beside GPBoost."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import xlogy

from benchmarks.datasets import find
from benchmarks.measure import Rows, run_cold

_DEPTH = "log_depth", "log_depth2"
_EXACT_ROWS = 1000  # up to which GPBoost uses no approximation of the process


class Task(NamedTuple):
    """A model with a linear trend. `size` names the trials of a binomial family, and the exposure of another."""

    family: str
    coords: tuple[str, ...]
    response: str
    covariates: tuple[str, ...] = ()
    size: str | None = None
    time: str | None = None


TASKS = {
    "cloud": Task("binomial", ("x", "y"), "cloud"),
    "hemlock": Task(
        "binomial", ("x", "y"), "present", ("tmin", "tmax", "summer_rain", "winter_rain", "aet", "deficit")
    ),
    "venice": Task("binomial", ("x", "y", "z"), "clay"),
    "loaloa": Task("binomial", ("lon", "lat"), "infected", ("elevation", "ndvi_max", "ndvi_sd"), "examined"),
    "yelloweye": Task("negative_binomial", ("X", "Y"), "catch_count", _DEPTH, "hook_count"),
    "chlorophyll": Task("gamma", ("lon", "lat"), "chl", ("log_depth", "log_satellite"), time="day"),
    "pcod": Task("tweedie", ("X", "Y"), "density", _DEPTH, time="year"),
    "lingcod": Task("tweedie", ("lon", "lat"), "density", _DEPTH, time="year"),
}
_UNSPLIT = "yelloweye", "pcod"  # of which every fifth row is held out


def split(name: str) -> list[pd.DataFrame]:
    """Return the training and the test rows."""
    if name in _UNSPLIT:
        rows = pd.read_csv(find(f"{name}.csv.gz"))
        parts = [rows[rows.index % 5 > 0], rows[::5]]
    else:
        parts = [pd.read_csv(find(f"{name}_{part}.csv.gz")) for part in ("train", "test")]
    return [
        part.assign(log_depth=(logs := np.log(part.depth / 150)), log_depth2=logs**2) if "depth" in part else part
        for part in parts
    ]


def deviance(task: Task, test: pd.DataFrame, mean: np.ndarray) -> float:
    """Return the mean deviance of predicted means: Tweedie's at the power 1.5, and Poisson's for all other counts."""
    y, size = test[task.response].to_numpy(float), 1 if task.size is None else test[task.size].to_numpy(float)
    if task.family == "binomial":
        return 2 * np.mean(xlogy(y, y / mean) + xlogy(size - y, (size - y) / (size - mean)))
    if task.family == "gamma":
        return 2 * np.mean(y / mean - 1 - np.log(y / mean))
    if task.family == "tweedie":
        return 4 * np.mean((y**0.5 - mean**0.5) ** 2 / mean**0.5)
    return 2 * np.mean(xlogy(y, y / mean) - y + mean)


def by_jaxfrk(task: Task, train: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    """Use the defaults, but for the soft link of a positive mean and a field for each year."""
    import jaxfrk  # here, so that the peer's process does not pay for it

    if task.family == "binomial":
        options = {"family": "binomial" if task.size else "bernoulli", "trials": task.size}
    else:
        options = {"family": task.family, "exposure": task.size, "link": "soft"}
    options |= {"time": task.time, "dynamics": "independent" if task.time == "year" else "auto"}
    fitted = jaxfrk.fit(f"{task.response} ~ {' + '.join(task.covariates) or 1}", train, task.coords, **options)
    return fitted.predict(test, "observation")["mean"].to_numpy()


def by_gpboost(task: Task, train: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    """Use an exponential covariance, with a range for each of three axes, and for many rows its quickest settings."""
    import gpboost

    axes, known = [*task.coords, *filter(None, [task.time])], train[list(task.covariates)]
    sites = [rows[axes].to_numpy(float) for rows in (train, test)]
    trends = [
        np.c_[np.ones(len(rows)), (rows[known.columns] - known.mean()) / known.std(ddof=0)] for rows in (train, test)
    ]
    size, new_size = (rows[task.size].to_numpy(float) if task.size else np.ones(len(rows)) for rows in (train, test))
    y, options, offset = train[task.response].to_numpy(float), {"likelihood": task.family}, None
    if task.family == "binomial":
        y = y / size
        options = {"likelihood": "binomial_logit", "weights": size} if task.size else {"likelihood": "bernoulli_logit"}
    elif task.size:
        offset = np.log(size)
    if many := len(y) > _EXACT_ROWS:
        options |= {"gp_approx": "vecchia", "num_neighbors": 10, "matrix_inversion_method": "iterative"}
    covariance = "matern_ard" if len(axes) > 2 else "matern"
    model = gpboost.GPModel(gp_coords=sites[0], cov_function=covariance, cov_fct_shape=0.5, **options)
    model.fit(y, trends[0], offset=offset, params={"delta_rel_conv": 1e-3 if many else 1e-6})
    per_unit = None if offset is None else np.zeros(len(test))
    found = model.predict(gp_coords_pred=sites[1], X_pred=trends[1], predict_response=True, offset_pred=per_unit)
    return new_size * found["mu"]


METHODS = {"jaxfrk": by_jaxfrk, "gpboost": by_gpboost}


def compare(folder: Path, tasks: Sequence[str]) -> Rows:
    """Run each task with each method in a cold process, and end with our scores and total time over the peer's."""
    found, out = {}, folder / "means.npy"
    for name in tasks:
        test = split(name)[1]
        for method in METHODS:
            script = "import sys; from benchmarks.family_tasks import main; main(*sys.argv[1:])"
            cost, mean = run_cold(["-c", script, method, name, out]), np.load(out)
            scores = {
                "deviance": deviance(TASKS[name], test, mean),
                "bias": mean.sum() / test[TASKS[name].response].sum(),
            }
            found[method, name] = scores | {key: cost[key] for key in ("seconds", "peak GB")}
            yield f"{name}, {method}", found[method, name]
    ours, theirs = (pd.DataFrame(found).T.loc[method] for method in METHODS)
    ratios = {"deviance": np.exp(np.log(ours.deviance / theirs.deviance).mean())}
    yield "jaxfrk over gpboost", ratios | {"seconds": ours.seconds.sum() / theirs.seconds.sum()}


def main(method: str, name: str, out: str) -> None:
    """Fit one task, and save the predicted means."""
    train, test = split(name)
    np.save(out, METHODS[method](TASKS[name], train, test.drop(columns=TASKS[name].response)))
