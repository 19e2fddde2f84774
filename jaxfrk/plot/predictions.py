"""Maps of the prediction and of its standard error."""

from typing import Any

import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from jaxfrk.encoding.columns import Table
from jaxfrk.errors import JaxfrkError
from jaxfrk.geometry.manifolds import canonical
from jaxfrk.io.systems import east_first, is_north_first
from jaxfrk.plot.layers import dot_size, draw_values, measurements, one_fit
from jaxfrk.results.fit import Fit
from jaxfrk.results.hurdle import HurdleFit
from jaxfrk.results.joint import JointFit

_PANELS, _MOST_PANELS = 3, 12
_CLIPPED = 5e-4  # of the values at each end, so that a stray cell does not take up the colours
_MOST_OVERLAID = 3000  # measurements, beyond which they would hide the map


def maps(
    fit: Fit,
    new: Table | None = None,
    target: str = "mean",
    *,
    size: int | None = None,
    times: Any = None,
    variable: str | None = None,
    data: bool | None = None,
) -> Figure:
    """Draw the prediction and its standard error. Global data gets an equal-area projection, and a line a band.

    Args:
        fit: With one or two coordinates.
        new: The points, cells or polygons to draw, with their covariates. By default a grid over the data.
        target: As in `predict`.
        size: The cells along the longest side of that grid. By default 200, or 100 for a fit with a time.
        times: For a fit with a time, one for each pair of maps. By default those of `new`, or three of the data's.
        variable: Which of several, by default the first; or a part of a hurdle, by default their product.
        data: Whether to draw the measurements too. By default they are drawn if they are few.
    """
    own = np.ones(len(one_fit(fit)._stored.data.coords), bool)
    if isinstance(fit, HurdleFit) and variable is not None:
        return maps(fit._one(variable), new, target, size=size, times=times, data=data)
    if isinstance(fit, JointFit):
        fit = fit._one(variable or fit.variables[0])
    if fit._stored.encoding.variable is not None:
        own = fit._stored.axes.variable(np.asarray(fit._stored.data.coords)) == fit._stored.encoding.variable.number
    if len(fit.coords) > 2:
        raise JaxfrkError("A picture needs one or two coordinates, and the fit has more.")
    table = _rows(fit, new, size or (200 if fit.time is None else 100), times)
    found, clock = fit._mapper.located(table, lambda rows: fit.predict(rows, target)), fit._stored.frame.clock
    steps = np.zeros(len(table)) if clock is None else clock.read(table)[:, 0]
    panels = pd.unique(steps[np.isfinite(steps)])
    if not 0 < len(panels) <= _MOST_PANELS or found["mean"].isna().all():
        raise JaxfrkError(f"A picture takes rows that can be predicted, at up to {_MOST_PANELS} times.")
    labels = [""] if clock is None else [_label(table[clock.column].iloc[np.argmax(steps == step)]) for step in panels]
    dots = [measurements(fit, own if clock is None else own & np.isclose(fit._stored.steps, step)) for step in panels]
    if not (max(len(values) for _, values in dots) <= _MOST_OVERLAID if data is None else data) or (
        target == "latent" and fit._stored.estimate.model.family is not None
    ):
        dots = [(places[:0], values[:0]) for places, values in dots]
    parts = [(label, found[steps == step], *each) for label, step, each in zip(labels, panels, dots, strict=True)]
    name = fit.formula.partition("~")[0].strip()
    return _bands(fit, name, parts) if len(fit.coords) == 1 else _maps(fit, name, found, parts)


def totals(found: pd.DataFrame) -> Figure:
    """Draw the result of `Fit.total`: each mean and its interval, by year or whatever else they are by."""
    if not isinstance(found, pd.DataFrame) or not {"mean", "lower", "upper"} <= set(found.columns):
        raise JaxfrkError("This picture takes the table that `Fit.total` returns.")
    figure, index = Figure(figsize=(7, 4), layout="constrained"), found.index.get_level_values(-1)
    axes, ordered = figure.subplots(), index.dtype.kind in "iufM"
    series = found.groupby(level=0, sort=False) if found.index.nlevels > 1 else [(None, found)]
    for name, own in series:
        x = own.index.get_level_values(-1) if ordered else own.index.get_level_values(-1).astype(str)
        (line,) = axes.plot(x, own["mean"], "o-" if ordered else "o", label=str(name))
        axes.vlines(x, own["lower"], own["upper"], linewidth=4, alpha=0.35, color=line.get_color())
    if found.index.nlevels > 1:
        axes.legend(title=found.index.names[0])
    if index.dtype.kind in "iu":
        axes.locator_params("x", integer=True)
    axes.set(xlabel=index.name or "", ylabel="total", ylim=(0 if (found["lower"] >= 0).all() else None, None))
    return figure


def _rows(fit: Fit, new: Table | None, size: int, times: Any) -> pd.DataFrame:
    clock = fit._stored.frame.clock
    if new is not None:
        table = fit._read(new)
        if times is None or clock is None:
            return table
        return pd.concat([table.assign(**{clock.column: time}) for time in np.atleast_1d(times)])
    if clock is not None and times is None:
        times = fit._mapper.times()
        times = times[np.unique(np.linspace(0, len(times) - 1, _PANELS).round().astype(int))]
    if fit.baus is not None:
        return _rows(fit, fit.baus._places().drop(columns=[fit.time], errors="ignore").drop_duplicates(), size, times)
    lower, upper = fit._mapper._box(None)
    sides = upper - lower
    if 0 < 10 * sides.min() < sides.max():  # a strip is drawn wider than it is
        return fit._mapper.grid(np.where(sides < sides.max(), 1 + size // 3, size).tolist(), None, None, times)
    return fit._mapper.grid(size, None, None, times)


def _label(time: Any) -> str:
    return f"{time:g}" if isinstance(time, float) else str(time).removesuffix(" 00:00:00")


def _bands(fit: Fit, name: str, parts: list[tuple[str, pd.DataFrame, np.ndarray, np.ndarray]]) -> Figure:
    figure, x = Figure(figsize=(8, 1 + 2.6 * len(parts)), layout="constrained"), fit.coords[0]
    panels = figure.subplots(len(parts), sharex=True, sharey=True, squeeze=False)[:, 0]
    for axes, (label, found, places, values) in zip(panels, parts, strict=True):
        found = found.sort_values(x)
        axes.fill_between(found[x], found["lower"], found["upper"], alpha=0.25, linewidth=0, label="95% interval")
        axes.plot(found[x], found["mean"], label="prediction")
        axes.plot(places[:, 0], values, ".", color="black", markersize=3)
        axes.set(title=label, ylabel=name)
    panels[0].legend(frameon=False)
    panels[-1].set_xlabel(x)
    return figure


def _maps(fit: Fit, name: str, found: pd.DataFrame, parts: list[tuple[str, pd.DataFrame, Any, Any]]) -> Figure:
    spherical, polygons = fit._stored.frame.manifold.spherical, "geometry" in found.columns
    corners = _corners(found, fit)
    world = spherical and not polygons and corners[1, 0] - corners[0, 0] > 300
    stretch = 1 / np.cos(np.radians(np.clip(corners[:, 1].mean(), -80, 80))) if spherical else 1.0
    ratio = 0.5 if world else stretch * np.ptp(corners[:, 1]) / max(np.ptp(corners[:, 0]), 1e-300)
    equal, width = 0.1 < ratio < 10, np.clip(4.2 / np.clip(ratio, 0.3, 2) ** 0.5, 3, 6.5)
    height = width * np.clip(ratio, 0.3, 2)
    # Times run across the page. One pair of maps stands side by side.
    rows, columns = (2, len(parts)) if len(parts) > 1 else (1, 2)
    size = columns * (width + 0.3) + 1.6 + (rows == 1), rows * (height + 0.6) + 0.4
    figure = Figure(figsize=size, layout="compressed")
    shared: dict[str, Any] = {"subplot_kw": {"projection": "mollweide"}} if world else {"sharex": True, "sharey": True}
    panels = np.reshape(figure.subplots(rows, columns, **shared), (2, len(parts)))

    def flat(points: np.ndarray) -> np.ndarray:
        return np.radians(canonical(points)) if world else points

    for line, column, title, colours in zip(
        panels, ("mean", "sd"), ("Prediction", "Standard error"), ("viridis", "magma"), strict=True
    ):
        style = {"cmap": colours, "norm": Normalize(*found[column].quantile([_CLIPPED, 1 - _CLIPPED]))}
        for axes, (label, own, places, values) in zip(line, parts, strict=True):
            places = np.fliplr(places) if is_north_first(fit.coords) else places
            where = own["geometry"] if polygons else flat(own[list(east_first(fit.coords))].to_numpy(float))
            drawn = draw_values(axes, where, own[column].to_numpy(), **style)
            limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
            if column == "mean":
                axes.scatter(*flat(places).T, c=values, s=dot_size(places) / 2, ec="black", lw=0.3, **style)
            else:
                axes.scatter(*flat(places).T, color="white", s=dot_size(places) / 10, linewidths=0)
            axes.set_title(", ".join(filter(None, [title, label])))
            if not world:  # the map, and not a stray measurement, sets the frame
                axes.set(**limits)
            _frame(axes, fit, world, stretch if equal else None)
        figure.colorbar(drawn, ax=list(line), label=name, shrink=0.9)
    return figure


def _corners(found: pd.DataFrame, fit: Fit) -> np.ndarray:
    if "geometry" in found.columns:
        return np.reshape(shapely.total_bounds(found["geometry"].to_numpy()), (2, 2))
    return found[list(east_first(fit.coords))].agg(["min", "max"]).to_numpy(float)


def _frame(axes: Axes, fit: Fit, world: bool, aspect: float | None) -> None:
    if world:
        axes.set(xticks=np.radians(range(-120, 180, 60)), yticks=np.radians(range(-60, 90, 30)), xticklabels=[])
        axes.grid(linewidth=0.3, color="white")
        return
    east, north = east_first(fit.coords)
    axes.set(xlabel=east, ylabel=north, aspect=aspect or "auto")
    axes.locator_params(nbins=5)
    axes.label_outer()
