"""Maps of the prediction and of its standard error."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from jaxfrk.encoding.columns import Table
from jaxfrk.encoding.formulas.formula import parse
from jaxfrk.errors import JaxfrkError
from jaxfrk.geometry.manifolds import canonical
from jaxfrk.geometry.sites import label_sites
from jaxfrk.io.systems import east_first
from jaxfrk.plot.canvas import Colours, Where, canvas, colour_bar, colours
from jaxfrk.plot.layers import dot_size, draw_values, measurements, one_fit
from jaxfrk.plot.sections import sections, shown_axes
from jaxfrk.results.fit import Fit
from jaxfrk.results.hurdle import HurdleFit
from jaxfrk.results.joint import JointFit

_MOST_PANELS = 12
_CLIPPED = 5e-4  # of the values at each end, so that a stray cell does not take up the colours
_MOST_OVERLAID = 3000  # measurements, beyond which they would hide the map
_GLOBAL = 300  # degrees of longitude


class _Panel(NamedTuple):
    """The predictions at one time and on one slice, beside the `places` and the `values` of the measurements there."""

    label: str
    found: pd.DataFrame
    places: np.ndarray
    values: np.ndarray


def maps(
    fit: Fit,
    new: Table | None = None,
    target: str = "mean",
    *,
    size: int | None = None,
    times: Any = None,
    slices: Mapping[str, float | Sequence[float]] | None = None,
    constants: Mapping[str, Any] | None = None,
    scale: str = "model",
    variable: str | None = None,
    data: bool | None = None,
    ax: Where = None,
    cmap: Colours | tuple[Colours, Colours] = None,
) -> Figure:
    """Draw the prediction and its standard error. Global data gets an equal-area projection, and a line a band.

    Args:
        fit: Any single fit.
        new: The points, cells or polygons to draw, with their covariates. By default a grid over the data.
        target: What to predict, as in `Fit.predict`.
        size: The number of cells along the longest side of that grid. By default 200, or 100 with a time or a depth.
        times: For a fit with a time, the times to draw. By default they are those of `new`, or three of the data's.
        slices: For a volume, where to cut it: `{"z": [10, 50]}` gives two levels, and `{"y": 300}` a vertical section.
            By default the third coordinate is cut at the data's quartiles. The nearest level of `new` is taken.
        constants: One value for each covariate that has no map, as in `{"age": 3}`.
        scale: `"data"` undoes a log or the like on the left side of the formula.
        variable: Which of several variables, by default the first; or a part of a hurdle, by default their product.
        data: Whether to draw the measurements too. By default they are drawn if they are few.
        ax: Matplotlib axes to draw on, in place of a new figure: one for the prediction alone, or a list that takes
            each prediction and then each standard error.
        cmap: The colour map of the prediction, or a pair with that of the standard error too.
    """
    if isinstance(one_fit(fit), JointFit):
        fit = fit._one(variable or fit.variables[0])  # type: ignore[attr-defined]
    elif isinstance(fit, HurdleFit) and variable is not None:
        fit = fit._one(variable)
    stored, shown, inverse = fit._stored, shown_axes(fit, slices), fit._inverse(scale)
    of_variable = stored.encoding.variable
    own = True if of_variable is None else stored.axes.variable(np.asarray(stored.data.coords)) == of_variable.number
    size = size or (200 if fit.time is None and len(fit.coords) < 3 else 100)
    parts = list(itertools.islice(sections(fit, new, size, times, slices, constants), _MOST_PANELS + 1))
    refusal = JaxfrkError(f"A picture takes rows that can be predicted, at up to {_MOST_PANELS} times or slices.")
    if not 0 < len(parts) <= _MOST_PANELS:
        raise refusal
    found = fit._mapper.located(pd.concat([part.rows for part in parts]), fit.predict, target=target, scale=scale)
    if found["mean"].isna().all():
        raise refusal
    dots = [measurements(fit, own & part.sites) for part in parts]
    is_wanted = max(len(values) for _, values in dots) <= _MOST_OVERLAID if data is None else data
    kept = slice(None if is_wanted and (target != "latent" or stored.estimate.model.family is None) else 0)
    ends, columns = np.cumsum([len(part.rows) for part in parts]), list(map(fit.coords.index, shown))
    panels = [
        _Panel(
            part.label,
            found.iloc[end - len(part.rows) : end],
            *_averaged(places[kept][:, columns], values[kept] if inverse is None else inverse(values[kept])),
        )
        for part, end, (places, values) in zip(parts, ends, dots, strict=True)
    ]
    name = fit.formula.partition("~")[0].strip() if inverse is None else parse(fit.formula)[0].columns[0]
    name += f" ({unit})" if (unit := found.attrs["units"]["mean"]) else ""
    if len(shown) == 1:
        return _bands(shown[0], name, panels, ax)
    spherical = stored.frame.manifold.spherical and shown == east_first(fit.coords)[:2]
    return _maps(shown, spherical, name, panels, ax, cmap if isinstance(cmap, tuple | list) else (cmap, None))


def _averaged(places: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Replace the measurements at one place of a map by their mean, since the last would hide the others."""
    if places.shape[1] < 2 or not len(places):
        return places, values
    first, place = label_sites(places)
    return places[first], np.bincount(place, values) / np.bincount(place)


def _bands(x: str, name: str, panels: list[_Panel], ax: Where) -> Figure:
    figure, column = canvas(ax, (8, 1 + 2.6 * len(panels)), (len(panels), 1), sharex=True, sharey=True)
    for axes, (label, found, places, values) in zip(column, panels, strict=True):
        found = found.sort_values(x)
        axes.fill_between(found[x], found["lower"], found["upper"], alpha=0.25, linewidth=0, label="95% interval")
        axes.plot(found[x], found["mean"], label="prediction")
        axes.plot(places[:, 0], values, ".", color="black", markersize=3)
        axes.set(title=label, ylabel=name)
    column[0].legend(frameon=False)
    column[-1].set_xlabel(x)
    return figure


def _maps(
    shown: tuple[str, ...], spherical: bool, name: str, panels: list[_Panel], ax: Where, cmaps: Sequence[Colours]
) -> Figure:
    found = pd.concat([panel.found for panel in panels])
    polygons, corners = "geometry" in found.columns, _corners(found, shown)
    world = spherical and not polygons and corners[1, 0] - corners[0, 0] > _GLOBAL
    stretch = 1 / np.cos(np.radians(np.clip(corners[:, 1].mean(), -80, 80))) if spherical else 1.0
    ratio = 0.5 if world else stretch * np.ptp(corners[:, 1]) / max(np.ptp(corners[:, 0]), 1e-300)
    equal, width = 0.1 < ratio < 10, np.clip(4.2 / np.clip(ratio, 0.3, 2) ** 0.5, 3, 6.5)
    height = width * np.clip(ratio, 0.3, 2)
    # Times and slices run across the page. One pair of maps stands side by side.
    rows, columns = (2, len(panels)) if len(panels) > 1 else (1, 2)
    size = columns * (width + 0.3) + 1.6 + (rows == 1), rows * (height + 0.6) + 0.4
    shared: Any = {"subplot_kw": {"projection": "mollweide"}} if world else {"sharex": True, "sharey": True}
    figure, every = canvas(ax, size, (rows, columns), "compressed", **shared)
    lines = every[: len(panels)], every[len(panels) :]
    styles = zip(("mean", "sd"), ("Prediction", "Standard error"), cmaps, ("viridis", "magma"), strict=True)
    for line, (column, title, cmap, default) in zip(lines, styles, strict=True):
        style = {"cmap": colours(cmap, default), "norm": Normalize(*found[column].quantile([_CLIPPED, 1 - _CLIPPED]))}
        for axes, panel in zip(line, panels, strict=True):
            drawn = _draw(axes, panel, shown, column, style)
            axes.set_title(", ".join(filter(None, [title, panel.label])))
            _frame(axes, shown, stretch if equal else None)
            if ax is None and not world:
                axes.label_outer()
        colour_bar(drawn, line, name)
    return figure


def _draw(axes: Axes, panel: _Panel, shown: tuple[str, ...], column: str, style: dict[str, Any]) -> Any:
    """Draw one column of the predictions under the measurements. Return what a colour bar needs."""
    is_projected = axes.name == "mollweide"

    def flat(points: np.ndarray) -> np.ndarray:
        return np.radians(canonical(points)) if is_projected else points

    found, places = panel.found, flat(panel.places)
    where = found["geometry"] if "geometry" in found.columns else flat(found[list(shown)].to_numpy(float))
    drawn = draw_values(axes, where, found[column].to_numpy(), **style)
    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    if column == "mean":
        axes.scatter(places[:, 0], places[:, 1], c=panel.values, s=dot_size(places) / 2, ec="black", lw=0.3, **style)
    else:
        axes.scatter(places[:, 0], places[:, 1], color="white", s=dot_size(places) / 10, linewidths=0)
    if not is_projected:  # the map, and not a stray measurement, sets the frame
        axes.set(**limits)
    return drawn


def _corners(found: pd.DataFrame, shown: tuple[str, ...]) -> np.ndarray:
    if "geometry" in found.columns:
        return np.reshape(shapely.total_bounds(found["geometry"].to_numpy()), (2, 2))
    return found[list(shown)].agg(["min", "max"]).to_numpy(float)


def _frame(axes: Axes, shown: tuple[str, ...], aspect: float | None) -> None:
    if axes.name == "mollweide":
        axes.set(xticks=np.radians(range(-120, 180, 60)), yticks=np.radians(range(-60, 90, 30)), xticklabels=[])
        axes.grid(linewidth=0.3, color="white")
        return
    axes.set(xlabel=shown[0], ylabel=shown[1], aspect=aspect or "auto")
    axes.locator_params(nbins=5)
