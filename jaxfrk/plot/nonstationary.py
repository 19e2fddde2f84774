"""How a fitted field changes character across the map."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfrk.basis.effects.additive import Additive, first_field
from jaxfrk.basis.warped import Warped, find_warped
from jaxfrk.basis.wrappers import Projected
from jaxfrk.errors import JaxfrkError
from jaxfrk.models.deformation import Deformation
from jaxfrk.plot.canvas import Colours, Where, canvas, colour_bar, colours
from jaxfrk.plot.layers import dot_size, measurements, one_part
from jaxfrk.priors.varying_range import VaryingRange
from jaxfrk.priors.varying_variance import VaryingVariance
from jaxfrk.results.fit import Fit

_LINES, _DETAIL = 25, 241
_TITLES = {"variance": "Standard deviation", "range": "Range"}


def warp(fit: Fit, *, ax: Where = None, cmap: Colours = None) -> Figure:
    """Draw the data on an even grid, and both again after the warp. On a line, draw the warp as a curve.

    Args:
        fit: A fit with a `warp`.
        ax: Matplotlib axes to draw on, in place of a new figure: one for the first panel, or a list with one for each.
        cmap: The colour map.
    """
    model = (fit := one_part(fit)).model
    warped: Any = _deformation(fit) or find_warped(model.basis)
    warped = None if warped is None or warped.warp is None else warped
    if warped is None and "Warp" not in fit._stored.notes:
        raise JaxfrkError("The fit has no warp. Fit with warp='auto'.")
    figure, (before, after) = _panels(fit, ["The data", "After the warp"], ax)
    sites, values = measurements(fit)
    sites = sites[:, : len(fit.coords)]
    if warped is not None and fit._stored.frame.manifold.spherical:
        sites = (model.basis.projection if isinstance(model.basis, Projected) else model.axes.manifold).embed(sites)
        for axes in (before, after):
            axes.set(xlabel="east", ylabel="north")

    def moved(points: np.ndarray) -> np.ndarray:
        if warped is None:
            return points
        with jax.enable_x64(True):
            flat = points.reshape(-1, d := points.shape[-1])
            flat = jax.jit(Warped.move_within)(warped, flat) if isinstance(warped, Warped) else warped(flat)[:, :d]
        return np.reshape(flat, points.shape)

    corners = (sites.min(axis=0), sites.max(axis=0)) if warped is None else (warped.lower, warped.upper)
    fine = np.linspace(np.asarray(corners[0]), np.asarray(corners[1]), _DETAIL)
    if len(fit.coords) == 1:
        before.plot(sites[:, 0], values, ".", markersize=3)
        after.plot(fine[:, 0], moved(fine)[:, 0])
        after.set(ylabel=f"warped {fit.coords[0]}")
        return figure
    grid = np.stack(np.meshgrid(*fine.T), axis=-1)
    lines = np.concatenate([part[:: _DETAIL // (_LINES - 1)] for part in (grid, grid.swapaxes(0, 1))])
    for axes, curves, dots in ((before, lines, sites), (after, moved(lines), moved(sites))):
        cloud = axes.scatter(dots[:, 0], dots[:, 1], c=values, s=dot_size(dots), lw=0, cmap=colours(cmap, "viridis"))
        axes.plot(*curves.T, color="black", linewidth=0.4)
    colour_bar(cloud, [after], "response", 0.8)
    return figure


def partition(fit: Fit, *, ax: Where = None, cmap: Colours = None) -> Figure:
    """Draw the regions of an adaptive basis, and the probability that each candidate is a knot.

    Args:
        fit: A fit with `method="adaptive"`.
        ax: Matplotlib axes to draw on, in place of a new figure: one for the first panel, or a list with one for each.
        cmap: The colour map.
    """
    if fit._stored.chains is None or (bumps := fit._stored.chains.ensemble.bumps) is None:
        raise JaxfrkError("The fit has no regions. Fit with method='adaptive'.")
    figure, (regions, knots) = _panels(fit, ["Regions", "Knots"], ax)
    parts, (sites, values) = bumps.partition, measurements(fit)
    probability, (_, region, _) = np.zeros(parts.candidates.shape[:2]), np.nonzero(bumps.weights)
    np.add.at(probability, (region, np.asarray(bumps.knots)[np.asarray(bumps.weights) != 0]), 1 / len(bumps.weights))
    real = np.arange(parts.candidates.shape[1])[None] < parts.available[:, None]
    if len(fit.coords) == 1:
        regions.scatter(sites[:, 0], values, c=parts.label(sites) % 20, cmap="tab20", s=6, vmin=0, vmax=19)
        knots.vlines(parts.candidates[real][:, 0], 0, probability[real])
        knots.set(ylabel="probability")
        return figure
    x, y = np.meshgrid(*np.linspace(sites.min(axis=0), sites.max(axis=0), _DETAIL).T)
    labels = parts.label(np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape)
    regions.pcolormesh(x, y, labels % 20, cmap="tab20", vmin=0, vmax=19)
    regions.scatter(sites[:, 0], sites[:, 1], color="black", s=dot_size(sites) / 6, linewidths=0)
    (east, north), chance = parts.candidates[real].T, probability[real]
    cloud = knots.scatter(east, north, c=chance, s=60 * chance, vmin=0, cmap=colours(cmap, "magma_r"))
    for label in np.unique(labels) if len(parts.available) > 1 else ():
        for axes in (regions, knots):
            axes.contour(x, y, labels == label, [0.5], colors="grey", linewidths=0.6)
    colour_bar(cloud, [knots], "probability", 0.8)
    return figure


def surfaces(fit: Fit, *, ax: Where = None, cmap: Colours = None) -> Figure:
    """Draw the factors by which the field's standard deviation and range vary.

    Args:
        fit: A fit with `varying`.
        ax: Matplotlib axes to draw on, in place of a new figure: one for the first panel, or a list with one for each.
        cmap: The colour map.
    """
    sites = np.asarray((fit := one_part(fit))._stored.data.coords)[:, : len(fit.coords)]
    with jax.enable_x64(True):
        centres, logs = _factors_of_basis(fit.model) if _deformation(fit) is None else _factors_on_grid(fit, sites)
    if not logs or centres is None:
        raise JaxfrkError("The fit has nothing that varies over its own map. Fit with `varying`.")
    figure, panels = _panels(fit, list(logs), ax)
    centres = np.asarray(centres)
    inside = np.flatnonzero(np.all((centres >= sites.min(axis=0)) & (centres <= sites.max(axis=0)), axis=1))
    for axes, values in zip(panels, logs.values(), strict=True):
        factors, reach = np.exp(values[inside]), np.exp(np.abs(values[inside]).max() + 0.01)
        if len(fit.coords) == 1:
            axes.semilogy(centres[inside, 0], factors, ".", markersize=2)
            axes.set(ylabel="factor")
        else:
            shading: Any = {"cmap": colours(cmap, "RdBu_r"), "norm": "log", "vmin": 1 / reach, "vmax": reach}
            colour_bar(
                axes.tripcolor(centres[inside, 0], centres[inside, 1], factors, **shading), [axes], "factor", 0.8
            )
    return figure


def _deformation(fit: Fit) -> Deformation | None:
    return getattr(fit.model, "deformation", None)


def _factors_on_grid(fit: Fit, sites: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return a grid over some sites, and the logs of the factors of a model with neighbours there."""
    steps = np.linspace(sites.min(axis=0), sites.max(axis=0), _DETAIL // sites.shape[1] ** 2)
    grid, deformation = np.stack(np.meshgrid(*steps.T), axis=-1).reshape(-1, sites.shape[1]), fit.model.deformation
    points = fit.model.axes.manifold.embed(grid)
    logs = np.asarray(deformation(points))[:, points.shape[1] :].T
    return grid, {_TITLES[each.quantity]: own for each, own in zip(deformation.factors, logs, strict=True)}


def _factors_of_basis(model: Any) -> tuple[Any, dict[str, np.ndarray]]:
    """Return the centres of the functions, and the logs of the factors there."""
    prior, logs = model.prior.priors[0] if isinstance(model.basis, Additive) else model.prior, {}
    if isinstance(prior, VaryingVariance):
        logs[_TITLES["variance"]], prior = np.asarray(prior.log_scale()), prior.prior
    if isinstance(prior, VaryingRange) and prior.log_stretch.weights.size:
        logs[_TITLES["range"]] = np.asarray(prior.stretch())
    return first_field(model.basis).centres(), logs


def _panels(fit: Fit, titles: list[str], ax: Where) -> tuple[Figure, list[Axes]]:
    if len(fit.coords) > 2:
        raise JaxfrkError("A picture needs one or two coordinates, and the fit has more.")
    figure, panels = canvas(ax, (5.2 * len(titles), 4.8), (1, len(titles)))
    for axes, title in zip(panels, titles, strict=True):
        axes.set(title=title, xlabel=fit.coords[0], ylabel=[*fit.coords, "response"][1])
        axes.set_aspect("equal" if len(fit.coords) == 2 else "auto")
    return figure, panels
