"""Pictures of what a fit has learnt, and of what it has left: residuals, the effects of covariates, and directions."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from jaxfrk.api.variogram import TOLERANCE
from jaxfrk.encoding.columns import check_choice
from jaxfrk.encoding.formulas.formula import parse
from jaxfrk.errors import JaxfrkError
from jaxfrk.geometry.semivariance import Cone, Lags, binned, near_pairs, steps_between
from jaxfrk.io.systems import east_first, is_north_first
from jaxfrk.plot.canvas import Colours, Where, canvas, colour_bar, colours
from jaxfrk.plot.layers import draw_values, one_fit, one_part
from jaxfrk.results.effects import changes, random_effects
from jaxfrk.results.fit import Fit
from jaxfrk.results.hurdle import HurdleFit
from jaxfrk.results.summary.field import fields, nugget

_MOST_DOTS, _BINS, _LAGS = 20_000, 20, 12
_MOST_LABELS = 40


def residuals(fit: Fit, *, variable: str | None = None, ax: Where = None, cmap: Colours = None) -> Figure:
    """Draw the leave-one-out residuals: against normal quantiles, against the prediction, and on the map.

    Args:
        fit: Any single fit.
        variable: Which of several variables, or which part of a hurdle.
        ax: Matplotlib axes to draw on, in place of a new figure: one for the first panel, or a list with one for each.
        cmap: The colour map.
    """
    if isinstance(fit, HurdleFit) and variable is not None:
        return residuals(fit._one(variable), ax=ax, cmap=cmap)
    number, stored = _number(fit, variable), fit._stored
    found = fit._left_out[fit._left_out.variable == number].dropna()
    found = found.sample(min(len(found), _MOST_DOTS), random_state=0)
    figure, (normal, fitted, mapped) = canvas(ax, (14, 4.4), (1, 3))
    expected, faint = ndtri((np.arange(len(found)) + 0.5) / len(found)), min(1, 30 / len(found) ** 0.5)
    normal.plot(expected, np.sort(found.residual), ".", markersize=3)
    normal.axline((0, 0), slope=1, color="grey", linewidth=1)
    normal.set(xlabel="normal quantile", ylabel="residual", title="Normal Q-Q")

    fitted.plot(found["mean"], found.residual, ".", markersize=3, alpha=faint)
    bins = found.groupby(found["mean"].rank(method="first") * min(_BINS, len(found) // 15) // (len(found) + 1))
    for probability in 0.025, 0.5, 0.975:
        fitted.axhline(ndtri(probability), color="grey", linewidth=1)
        fitted.plot(bins["mean"].mean(), bins.residual.mean() + ndtri(probability) * bins.residual.std(), color="black")
    fitted.set(xlabel="prediction from the other rows", ylabel="residual", title="Mean ± 1.96 sd, by prediction")

    places = stored.anchors[found.index]
    if len(fit.coords) == 1:
        mapped.plot(places[:, 0], found.residual, ".", markersize=3, alpha=faint)
        mapped.set(xlabel=fit.coords[0], ylabel="residual", title="Along the line")
        return figure
    places, names = places[:, [1, 0] if is_north_first(fit.coords) else [0, 1]], east_first(fit.coords)
    drawn = draw_values(mapped, places, found.residual.to_numpy(), cmap=colours(cmap, "RdBu_r"), vmin=-3, vmax=3)
    mapped.set(xlabel=names[0], ylabel=names[1], title="On the map", facecolor="0.8")
    mapped.set_aspect("equal" if 0.1 < np.ptp(places[:, 0]) / (np.ptp(places[:, 1]) or 1) < 10 else "auto")
    colour_bar(drawn, [mapped], "residual", extend="both")
    return figure


def effects(fit: Fit, *, variable: str | None = None, ax: Where = None) -> Figure:
    """Draw how the trend changes with each covariate, with a 95% band, while the others keep their typical values.

    Those are the median and the first level. The trend includes any smooths, and random effects get a panel each.
    With a family the effects are on the link scale.

    Args:
        fit: A fit whose formula has covariates or random effects.
        variable: Which of several variables. Of a hurdle it is `"presence"`, or by default `"amount"`.
        ax: Matplotlib axes to draw on, in place of a new figure: one for the first panel, or a list with one for each.
    """
    fit, variable = (one_part(fit, variable), None) if isinstance(fit, HurdleFit) else (fit, variable)
    stored = one_fit(fit)._stored
    encoding = stored.encodings[_number(fit, variable)]
    trend, groups = parse(encoding.formula)[1], random_effects(stored, encoding)
    if not (trend.fixed or groups):
        raise JaxfrkError("The formula has no covariates, so there is no effect to draw.")
    if (spans := encoding.spans) is None:
        raise JaxfrkError("The model file does not hold the ranges of the covariates. Repeat the fit.")
    levels = encoding.levels | {name: x for name, x in spans.items() if isinstance(x, list)}
    typical = {name: levels[name][0] if name in levels else spans[name][1] for name in trend.fixed}
    across, down = min(count := len(typical) + len(groups), 3), -(-count // 3)
    figure, panels = canvas(ax, (4.4 * across + 0.4, 3.6 * down), (down, across))
    for unused in panels[count:]:
        unused.set_axis_off()
    values: Any
    for place, name in enumerate([*typical, *groups], 1):
        if place > len(typical):
            found = groups[name].sort_values("mean")
            values, mean, variance = list(found.index), found["mean"].to_numpy(), found.sd.to_numpy() ** 2
        else:
            values = levels[name] if name in levels else np.linspace(spans[name][0], spans[name][2], 100)
            mean, variance = changes(stored, encoding, pd.DataFrame(typical | {name: [typical[name], *values]}))
        axes, half = panels[place - 1], ndtri(0.975) * np.sqrt(variance)
        if isinstance(values, list):
            axes.errorbar([x if isinstance(x, str) else f"{x:g}" for x in values], mean, half, fmt="o", capsize=3)
            axes.tick_params("x", labelrotation=90 * (len(values) > 5), labelbottom=len(values) <= _MOST_LABELS)
        else:
            axes.fill_between(values, mean - half, mean + half, alpha=0.25, linewidth=0)
            axes.plot(values, mean)
        axes.axhline(0, color="grey", linewidth=1)
        axes.set(xlabel=name, ylabel="effect" if fit.model.family is None else "effect on the link scale")
    return figure


def directions(fit: Fit, *, ax: Where = None) -> Figure:
    """Draw variograms of a Gaussian fit's data less its trend, along its longest range and in other directions.

    Each has the model's own curve, which is averaged over the same pairs' directions.

    Args:
        fit: A Gaussian fit of one variable at points, with no time and no effects.
        ax: Matplotlib axes to draw on, in place of a new figure: one for the first panel, or a list with one for each.
    """
    stored = one_fit(fit)._stored
    data, d, manifold = stored.data, len(fit.coords), stored.frame.manifold
    if stored.estimate.model.family is not None or data.footprints is not None or data.coords.shape[1] > d:
        raise JaxfrkError(
            "This takes Gaussian points of one variable and time, with no effects. Use `jaxfrk.variogram` on a table."
        )
    if not fit.model.has_field:
        raise JaxfrkError("The fit has no field, so it has no directions. Use `plot.variogram`.")
    points, values = stored.anchors, np.asarray(data.less_offset - data.covariates @ fit.model.beta)
    with stored.precision():
        field, floor = next(fields(stored))[1], nugget(stored)
        extent, eye = field.extent(min(d, 2)), np.eye(d)
        cutoff = min(np.linalg.norm(field.sides[:2]) / 3, 1.5 * extent.range)
        angles = [(round(extent.direction) + turn) % 180 for turn in (0, 45, 90, 135)] if d > 1 else []
        shown = [(90 - x) % 180 if is_north_first(fit.coords) else x for x in angles]
        units = [math.cos(x) * eye[0] + math.sin(x) * eye[1] for x in np.radians(angles)]
        panels = [(f"At {name}°", unit, cutoff) for name, unit in zip(shown, units, strict=True)]
        panels += [(f"Along {fit.coords[-1]}", eye[-1], min(cutoff, field.sides[-1] / 2))] * (d != 2)
        figure, row = canvas(ax, (3.4 * len(panels) + 1, 3.8), (1, len(panels)), sharey=True)
        pairs = {length: near_pairs(points, values, manifold, length) for length in {each[2] for each in panels}}
        for axes, (title, unit, length) in zip(row, panels, strict=True):
            i, j, distance = pairs[length]
            steps = steps_between(points[i], points[j], distance, manifold.spherical)
            own = Cone(unit, math.radians(TOLERANCE)).holds(steps)
            if own.any():
                some = np.flatnonzero(own)[:: 1 + own.sum() // _MOST_DOTS]
                both = field.covariance(np.r_[steps[some], -steps[some]]).reshape(2, -1)
                drop = extent.sd**2 - both.mean(axis=0)
                model = binned(distance[some], np.sqrt(2 * np.maximum(floor + drop, 0)), length, _LAGS, False)
                _variogram(axes, binned(distance[own], np.abs(values[i] - values[j])[own], length, _LAGS, False), model)
            axes.set(title=title, xlabel="distance", xlim=(0, length))
    row[0].set(ylabel="semivariance", ylim=(0, None))
    row[0].legend(frameon=False, loc="lower right")
    return figure


def _variogram(axes: Axes, found: Lags, model: Lags) -> None:
    axes.scatter(found.distance, found.semivariance, s=10 + 50 * found.pairs / found.pairs.max(), label="data")
    axes.plot(model.distance, model.semivariance, color="black", linewidth=1, label="fitted model")


def _number(fit: Fit, variable: str | None) -> int:
    names = list(one_fit(fit)._stored.variables)
    if names or variable is not None:
        check_choice("variable", variable, names)
    return names.index(variable) if variable else 0
