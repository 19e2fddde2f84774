"""Drawing values on a map: as a grid, as dots or as polygons."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.collections import PatchCollection
from matplotlib.figure import Figure

from jaxfrk.errors import JaxfrkError
from jaxfrk.files import check_writable, replacing
from jaxfrk.io.grids import grid_axis
from jaxfrk.results.fit import Fit
from jaxfrk.results.hurdle import HurdleFit

_MOST_DOTS = 20_000


def draw_values(axes: Axes, places: Any, values: np.ndarray, **style: Any) -> Any:
    """Colour polygons, the cells of a grid, or else dots. Return what a colour bar needs."""
    if isinstance(places, pd.Series):
        from shapely.plotting import patch_from_polygon

        shown = shapely.area(places.to_numpy()) > 0
        patches = PatchCollection(map(patch_from_polygon, shapely.orient_polygons(places[shown].to_numpy())), **style)
        patches.set(array=values[shown], edgecolor="white", linewidth=0.2)
        axes.add_collection(patches)
        axes.autoscale_view()
        return patches
    places, values = (each[np.isfinite(places).all(axis=1)] for each in (places, values))
    (x, column), (y, row) = map(grid_axis, places.T)
    if len(x) * len(y) > 10 * len(values) or min(len(x), len(y)) < 2:
        return axes.scatter(places[:, 0], places[:, 1], c=values, s=dot_size(places), linewidths=0, **style)
    cells = np.full((len(y), len(x)), np.nan)
    cells[row, column] = values
    return axes.pcolormesh(x, y, cells, rasterized=True, **style)


def measurements(fit: Fit, chosen: Any = True) -> tuple[np.ndarray, np.ndarray]:
    """Return the places and the values, per trial or unit of exposure, of some or all measurements at points."""
    data, points = fit._stored.data, fit._stored.data.points
    values = np.asarray(data.response / (1 if data.size is None else data.size))
    if isinstance(fit, HurdleFit):
        amounts, values = fit.data.amount, values.round()
        values[values > 0] = amounts.response / (1 if amounts.size is None else amounts.size)
    site = np.arange(points) if data.site is None else np.asarray(data.site)
    rows = np.flatnonzero(np.broadcast_to(chosen, len(data.coords))[site])
    rows = np.random.default_rng(0).permutation(rows)[:_MOST_DOTS]
    return fit._stored.sites[site[rows]], values[rows]


def dot_size(points: np.ndarray) -> float:
    """Return an area at which so many dots neither hide each other nor vanish."""
    return float(np.clip(30_000 / max(len(points), 1), 2, 30))


def check_picture(path: Path) -> None:
    """Raise unless a figure can be saved under this name."""
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise JaxfrkError(f"Cannot draw to {path}. End its name with .png, .pdf or .svg.")
    check_writable(path)


def save_picture(figure: Figure, path: Path, dpi: int = 150) -> None:
    """Save a figure, completely or not at all."""
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=dpi)


def one_fit(fit: Any) -> Fit:
    """Raise unless this is a single fit."""
    if not isinstance(fit, Fit):
        raise JaxfrkError("A picture takes one fit. Of fits by group choose one, as in fits[name] or --group NAME.")
    return fit


def one_part(fit: Any, variable: str | None = None) -> Fit:
    """Return the fit of one variable, or one part of a hurdle: by default the amounts."""
    return fit._one(variable or "amount") if isinstance(fit, HurdleFit) else one_fit(fit)
