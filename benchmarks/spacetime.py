"""Space and time: daily temperatures at stations, CO₂ around the globe, and simulated drift."""

import argparse
import resource
import time
from typing import Any

import numpy as np
import pandas as pd

import jaxfrk
from benchmarks.datasets import find
from benchmarks.simulations import drifting
from jaxfrk.tables.scores import scores


def timed(formula: str, table: pd.DataFrame, **options: Any) -> jaxfrk.Fit:
    """Fit, and print the cost."""
    started = time.perf_counter()
    fitted = jaxfrk.fit(formula, table, ("lon", "lat"), time="date", **options)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{fitted.summary()}\n{time.perf_counter() - started:.0f} s, {peak:.1f} GB")
    return fitted


def show(name: str, truth: pd.Series, found: pd.DataFrame) -> None:
    """Print the scores of predicted observations."""
    print(name, {score: round(value, 3) for score, value in scores(truth, found["mean"], found["sd"]).items()})


def noaa(task: str, dynamics: str) -> None:
    """Hold out every fifth station, every seventh day, or December."""
    table = pd.read_csv(find("noaa_1993.csv.gz"), parse_dates=["date"])
    held = {
        "stations": table.station.isin(np.unique(table.station)[::5]),
        "days": table.date.dt.day_of_year % 7 == 4,
        "forecasts": table.date.dt.month == 12,
    }[task]
    fitted, test = timed("tmax ~ lat", table[~held], dynamics=dynamics), table[held]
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
    show(task, test.tmax, found)
    if task != "stations":
        print(
            "Persistence" if task == "forecasts" else "Monthly means",
            np.nanmean((other.values - test.tmax.values) ** 2) ** 0.5,
        )


def airs() -> None:
    """Hold out a block over the Pacific on three days, and compare fits of each of those days alone."""
    table = pd.read_csv(find("airs.csv.gz"))
    days = ["2003-05-04", "2003-05-08", "2003-05-12"]
    held = table.date.isin(days) & table.lon.between(-170, -110) & table.lat.between(-30, 30)
    train, test, options = table[~held], table[held], {"std": "std", "manifold": "sphere"}
    show("All days", test.co2, timed("co2 ~ lat", train, **options).predict(test, "observation"))
    alone = [
        jaxfrk.fit("co2 ~ lat", train[train.date == day], ("lon", "lat"), **options).predict(
            test[test.date == day], "observation"
        )
        for day in days
    ]
    show("Day by day", test.co2, pd.concat(alone).loc[test.index])


def advection() -> None:
    """Estimate the velocity of simulated fields."""
    for seed, velocity in enumerate([(0.06, -0.03), (-0.02, 0.01), (0.1, 0.15)]):
        fitted = jaxfrk.fit("z ~ 1", drifting(seed, velocity), ("x", "y"), time="t")
        found = fitted.parameters.estimate.filter(like="velocity").to_numpy()
        print(f"{velocity}: {found.round(4)}, off by {np.linalg.norm(found - velocity) / np.linalg.norm(velocity):.1%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=["stations", "days", "forecasts", "airs", "advection"])
    parser.add_argument("--dynamics", default="auto")
    options = parser.parse_args()
    {"airs": airs, "advection": advection}.get(options.task, lambda: noaa(options.task, options.dynamics))()
