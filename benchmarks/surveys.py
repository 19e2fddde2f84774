"""Survey data: real fits beside sdmTMB's, and simulations of censoring and of totals."""

import itertools
import re
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import jaxfrk
from benchmarks.datasets import find
from benchmarks.measure import Rows, run_cold
from benchmarks.polygons import CENTRES, KINDS, field

YEARLY = {"time": "year", "dynamics": "independent"}
_COD = {
    "present ~ depth_scaled + I(depth_scaled**2)": {"family": "bernoulli"},
    "density ~ s(depth)": {"family": "tweedie"},
    "density ~ poly(np.log(depth), 2)": {"family": "tweedie", **YEARLY},
}
_YEARS = 2001, 2002, 2004, 2005


def cod() -> Rows:
    """Fit the three models of Pacific cod that sdmTMB's authors report."""
    hauls = pd.read_csv(find("pcod.csv.gz"))
    for formula, options in _COD.items():
        fitted = jaxfrk.fit(formula, hauls, ("X", "Y"), **options)
        coefficients = {f"coefficient {k}": x for k, x in enumerate(fitted.coefficients.estimate)}
        yield formula, coefficients | dict(fitted.parameters.estimate.filter(["dispersion", "power"]))


def index(folder: Path, link: str = "log", method: str = "auto") -> Rows:
    """Make the cod's index of biomass in one cold process. The hauls' own is their mean times the area."""
    (config := folder / "index.toml").write_text(
        f"""[fit]
data = '{find("pcod.csv.gz").resolve()}'
formula = "density ~ 0 + C(year)"
coords = ["X", "Y"]
family = "tweedie"
link = "{link}"
method = "{method}"
time = "year"
dynamics = "independent"
[total]
data = '{find("qcs_grid.csv.gz").resolve()}'
area = 4
by = "year"
at = "all"
out = "index.csv"
"""
    )
    yield "the process", run_cold(["-m", "jaxfrk", "run", config, "--quiet"])
    found, theirs = (pd.read_csv(x, index_col="year") for x in (folder / "index.csv", find("pcod_index_reference.csv")))
    area = 4 * len(pd.read_csv(find("qcs_grid.csv.gz")))
    ratios = {
        "the hauls' own": area * pd.read_csv(find("pcod.csv.gz")).groupby("year").density.mean() / theirs.estimate,
        "mean": found["mean"] / theirs.estimate,
        "width": (found.upper - found.lower) / (theirs.upper - theirs.lower),
    }
    yield from ((f"{year}, over sdmTMB's", dict(row)) for year, row in pd.DataFrame(ratios).iterrows())


def grain() -> Rows:
    """Find the direction of each part of a hurdle model of dogfish. It is NaN where a part keeps none."""
    hauls = pd.read_csv(find("dogfish.csv.gz"))
    for family in "hurdle_gamma", "hurdle_lognormal":
        fitted = jaxfrk.fit("catch_weight ~ s(np.log(depth))", hauls, ("X", "Y"), family=family, exposure="area_swept")
        for name, text in zip(("presence", "amount"), fitted.summary().split("AMOUNT"), strict=True):
            found = re.search(r"at (\d+)°.*ratio ([\d.]+)", text)
            yield (
                f"{family}, {name}",
                {"degrees": found[1] if found else np.nan, "ratio": found[2] if found else np.nan},
            )


def rain() -> Rows:
    """Predict Catalonia's rain on its authors' folds of stations, as the square of a Gaussian field's positive part."""
    table, found, started = pd.read_csv(find("catalonia.csv.gz")), [], time.perf_counter()
    for fold, held_out in table.groupby("fold"):
        training = table[table.fold != fold]
        fitted = jaxfrk.fit("sqrt(prcp) ~ sqrt(imerg)", training, ("lon", "lat"), time="date", basis="none")
        root = fitted.predict(held_out, "observation")
        m, sd = root["mean"], root.sd
        mean = (m**2 + sd**2) * special.ndtr(m / sd) + m * sd * stats.norm.pdf(m / sd)
        found.append(root[["lower", "upper"]].clip(lower=0).pow(2).assign(mean=mean, rain=held_out.prcp))
    found = pd.concat(found)
    scores = {"RMSE": np.mean((found["mean"] - found.rain) ** 2) ** 0.5, "least limit": found.lower.min()}
    scores |= {"coverage": found.rain.between(found.lower, found.upper).mean()}
    yield "five folds", scores | {"seconds": time.perf_counter() - started}


def censoring(fields: int, spreads: Sequence[float], sites: int = 600, **options: Any) -> Rows:
    """Censor the lowest 40% of log-normal values, whose field has these standard deviations. Score the map of logs."""
    rng, found = np.random.default_rng(3), []
    table = pd.DataFrame(CENTRES[pixels := rng.permutation(len(CENTRES))[: sites + 1000]], columns=["x", "y"])
    for spread, kind in itertools.product(spreads, np.resize(list(KINDS), fields)):
        truth = spread * field(rng, *KINDS[kind])[pixels]
        values = np.exp(truth[:sites] + rng.normal(0, 0.4 * spread, sites))
        below = values < (limit := np.quantile(values, 0.4))
        for name, share in ("censored", 1), ("half the limit", 0.5):
            data = table[:sites].assign(z=np.where(below, share * limit, values), below=below & (share == 1))
            fitted = jaxfrk.fit("log(z) ~ 1", data, ("x", "y"), censored="below", **options)
            errors = fitted.predict(table[sites:])["mean"] - truth[sites:]
            found.append({"way": f"sd {spread}, {name}", "bias": errors.mean(), "RMSE": np.mean(errors**2) ** 0.5})
    for name, own in pd.DataFrame(found).groupby("way", sort=False):
        yield name, {"bias": own.bias.mean(), "its se": own.bias.sem(), "RMSE": own.RMSE.mean()}


def catches(rng: np.random.Generator, mean: np.ndarray, dispersion: float = 3.0, power: float = 1.5) -> np.ndarray:
    """Draw Tweedie amounts."""
    counts = rng.poisson(mean ** (2 - power) / (dispersion * (2 - power)))
    return rng.gamma(counts * (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1))


def totals(families: Sequence[str], surveys: int, hauls: int = 200, **options: Any) -> Rows:
    """Simulate Tweedie catches in four years, from a lasting and a yearly field. Score 90% intervals for a year."""
    cells = pd.DataFrame(CENTRES, columns=["x", "y"])
    grid = cells[np.all(np.floor(CENTRES * 120) % 3 == 1, axis=1)]
    for family in families:
        rng, found = np.random.default_rng(4), []
        chosen = {year: rng.permutation(len(cells))[:hauls] for year in _YEARS}
        for kind in np.resize(list(KINDS), surveys):
            lasting = 1 + 0.8 * field(rng, *KINDS[kind])
            means = {year: np.exp(lasting + 0.5 * field(rng, *KINDS[kind]) + rng.normal(0, 0.3)) for year in _YEARS}
            table = pd.concat(
                cells.iloc[own].assign(year=x, z=catches(rng, means[x][own])) for x, own in chosen.items()
            )
            with warnings.catch_warnings(action="error", category=jaxfrk.JaxfrkWarning):
                fitted = jaxfrk.fit("z ~ 0 + C(year)", table, ("x", "y"), family=family, **YEARLY | options)
                index = fitted.total(grid, 1 / len(grid), "year", times="all", level=0.9)
            found.append(index.assign(truth=[means[year].mean() for year in _YEARS]))
        found = pd.concat(found)
        covered = found.truth.between(found.lower, found.upper).mean()
        yield family, {"coverage": covered, "mean over truth": np.mean(found["mean"] / found.truth)}
