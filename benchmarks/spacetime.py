"""Space and time: daily temperatures at stations, CO₂ around the globe, and simulated drift."""

import functools
import resource
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

import jaxfrk
from benchmarks.datasets import find
from benchmarks.measure import Rows
from benchmarks.simulations import drifting
from jaxfrk.results.scores import scores


def timed(formula: str, table: pd.DataFrame, **options: Any) -> tuple[jaxfrk.Fit, dict[str, float]]:
    """Fit, and return the cost too."""
    started = time.perf_counter()
    fitted = jaxfrk.fit(formula, table, ("lon", "lat"), time="date", **options)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return fitted, {"seconds": time.perf_counter() - started, "peak GB so far": peak}


def noaa(task: str, dynamics: str) -> Rows:
    """Hold out every fifth station, every seventh day, or December."""
    table = pd.read_csv(find("noaa_1993.csv.gz"), parse_dates=["date"])
    held = {
        "stations": table.station.isin(np.unique(table.station)[::5]),
        "days": table.date.dt.day_of_year % 7 == 4,
        "forecasts": table.date.dt.month == 12,
    }[task]
    (fitted, cost), test = timed("tmax ~ lat", table[~held], dynamics=dynamics), table[held]
    if task == "forecasts":
        days = []
        for _, day in test.groupby("date"):
            days.append(fitted.predict(day, "observation"))
            fitted = fitted.update(day)
        found = pd.concat(days).loc[test.index]
        other = table.set_index(["station", table.date + pd.Timedelta(days=1)]).tmax.reindex(
            zip(test.station, test.date, strict=True)
        )
    else:
        found, months = fitted.predict(test, "observation"), [table.station, table.date.dt.month]
        other = table.tmax.mask(held).groupby(months).transform("mean")[held]
    yield task, scores(test.tmax, found["mean"], found.sd) | cost
    if task != "stations":
        error = np.nanmean((other.values - test.tmax.values) ** 2) ** 0.5
        yield "persistence" if task == "forecasts" else "monthly means", {"RMSE": error}


def airs() -> Rows:
    """Hold out a block over the Pacific on three days, and compare fits of each of those days alone."""
    table = pd.read_csv(find("airs.csv.gz"))
    days = ["2003-05-04", "2003-05-08", "2003-05-12"]
    held = table.date.isin(days) & table.lon.between(-170, -110) & table.lat.between(-30, 30)
    train, test, options = table[~held], table[held], {"std": "std", "manifold": "sphere"}
    fitted, cost = timed("co2 ~ lat", train, **options)
    yield "airs", dict(fitted.score(test)) | cost
    alone = [
        jaxfrk.fit("co2 ~ lat", train[train.date == day], ("lon", "lat"), **options).predict(
            test[test.date == day], "observation"
        )
        for day in days
    ]
    found = pd.concat(alone).loc[test.index]
    yield "airs, day by day", scores(test.co2, found["mean"], found.sd)


def advection() -> Rows:
    """Estimate the velocity of simulated fields."""
    for seed, velocity in enumerate([(0.06, -0.03), (-0.02, 0.01), (0.1, 0.15)]):
        fitted = jaxfrk.fit("z ~ 1", drifting(seed, velocity), ("x", "y"), time="t", dynamics="advection")
        found = fitted.parameters.estimate.filter(like="velocity").to_numpy()
        yield f"velocity {velocity}", {"relative error": np.linalg.norm(found - velocity) / np.linalg.norm(velocity)}


def compare(tasks: Sequence[str], dynamics: str = "auto") -> Rows:
    """Run any of "stations", "days", "forecasts", "airs" and "advection"."""
    for task in tasks:
        yield from {"airs": airs, "advection": advection}.get(task, functools.partial(noaa, task, dynamics))()
