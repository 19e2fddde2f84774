"""Coverage of 95% intervals for simulated fields that are observed only through polygons."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
import shapely

import jaxfrk
from benchmarks.measure import Rows
from jaxfrk.results.scores import scores

PIXELS = 120  # across the unit square
CELLS = 40
NOISE = 0.1
KINDS = {"Matérn 1/2": (0.5, 0.25), "Matérn 3/2": (1.5, 0.15), "Matérn 5/2": (2.5, 0.2)}  # smoothness and range
CENTRES = (np.indices((PIXELS, PIXELS)).reshape(2, -1).T + 0.5) / PIXELS


def field(rng: np.random.Generator, smoothness: float, scale: float) -> np.ndarray:
    """Draw a Matérn field of variance 1 at the pixels, by circulant embedding."""
    lags = np.abs(np.fft.fftfreq(6 * PIXELS, 1 / 6))
    u = np.hypot(lags[:, None], lags[None]) / scale * np.sqrt(2 * smoothness)
    covariance = np.exp(-u) * (1 + u * (smoothness > 1) + u**2 / 3 * (smoothness > 2))
    root = np.sqrt(np.maximum(np.fft.fft2(covariance).real, 0))
    return np.fft.ifft2(root * np.fft.fft2(rng.normal(size=root.shape))).real[:PIXELS, :PIXELS].ravel()


def districts(rng: np.random.Generator, count: int) -> np.ndarray:
    """Divide the square at random."""
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(rng.random((count, 2)))))
    return shapely.intersection(cells, shapely.box(0, 0, 1, 1))


def squares(across: int) -> np.ndarray:
    """Divide the square evenly."""
    corners = np.indices((across, across)).reshape(2, -1)
    return shapely.box(*corners / across, *(corners + 1) / across)


def swaths(rng: np.random.Generator, count: int) -> np.ndarray:
    """Scatter overlapping discs."""
    discs = shapely.buffer(shapely.points(rng.random((count, 2))), rng.uniform(0.03, 0.08, count))
    return shapely.intersection(discs, shapely.box(0, 0, 1, 1))


def averages(values: np.ndarray, polygons: np.ndarray) -> np.ndarray:
    """Average the pixels whose centres each polygon holds."""
    row, pixel = shapely.STRtree(shapely.points(CENTRES)).query(polygons, "contains")
    return np.bincount(row, values[pixel]) / np.bincount(row)


def trials(layout: str, known: bool, cells: bool, fields: int) -> pd.DataFrame:
    """Fit fields of each kind through one set of polygons, and score the means over cells and other districts."""
    rng, found = np.random.default_rng(0), []
    measured = {"squares": squares(12), "districts": districts(rng, 150), "swaths": swaths(rng, 200)}[layout]
    measured = measured[shapely.area(measured) > 4 / PIXELS**2]
    baus = jaxfrk.BAUs.grid(boundary=shapely.box(0, 0, 1, 1), cellsize=1 / CELLS) if cells else None
    targets = {"cells": squares(CELLS), "regions": districts(rng, 40)}
    for kind, _ in itertools.product(KINDS, range(fields)):
        truth = field(rng, *KINDS[kind])
        z = averages(truth, measured) + NOISE * rng.normal(size=len(measured))
        fitted = jaxfrk.fit("z ~ 1", {"geometry": measured, "z": z}, std=NOISE if known else None, baus=baus)
        row: dict[str, object] = {"field": kind}
        for name, polygons in targets.items():
            predicted = fitted.predict({"geometry": polygons})
            scored = scores(averages(truth, polygons), predicted["mean"], predicted["sd"])
            row |= {f"{name}: {score}": scored[score] for score in ("coverage", "RMSE")}
        found.append(row)
    return pd.DataFrame(found).groupby("field", sort=False).mean()


def coverage(layouts: Sequence[str], fields: int) -> Rows:
    """Try each layout with and without a known error and cells."""
    for layout, known, cells in itertools.product(layouts, (True, False), (True, False)):
        for kind, row in trials(layout, known, cells, fields).iterrows():
            yield ", ".join([layout, *["std"] * known, *["baus"] * cells, str(kind)]), dict(row)
