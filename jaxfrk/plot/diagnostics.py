"""Pictures that check a fit."""

from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

from jaxfrk.api.validation import Validation
from jaxfrk.api.variogram import Direction, Variogram, of_fit
from jaxfrk.basis.effects.additive import first_field
from jaxfrk.encoding.columns import Table
from jaxfrk.errors import JaxfrkError
from jaxfrk.kernels.abstract import covariances_with
from jaxfrk.plot.canvas import Colours, Where, canvas, colours
from jaxfrk.plot.layers import draw_values, one_fit, one_part
from jaxfrk.results.fit import Fit

_ACROSS, _MOST_RESOLUTIONS, _MOST_TRACES = 240, 4, 8
_FUNCTIONS_ACROSS = 30


def basis(fit: Fit, *, ax: Where = None, cmap: Colours = None) -> Figure:
    """Draw a few basis functions of each resolution among the sites. With no basis, draw the correlation of each scale.

    Args:
        fit: A fit with one or two coordinates.
        ax: Matplotlib axes to draw on, in place of a new figure: one for the first panel, or a list with one for each.
        cmap: The colour map.
    """
    whole, d = (fit := one_part(fit)).model.basis, len(fit.coords)
    functions = first_field(whole)
    if d > 2:
        raise JaxfrkError("A picture needs one or two coordinates, and the fit has more.")
    if not fit.model.has_field:
        raise JaxfrkError("The fit has no field, so it has no basis and no correlation to draw.")
    if not functions.size:
        return _correlations(fit, ax, cmap)
    sites, others = fit._stored.sites, fit._stored.axes.without_effects(np.asarray(fit._stored.data.coords))[0, d:]
    evaluate = jax.jit(lambda points: jax.lax.map(functions, points, batch_size=1024))

    def at(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        with jax.enable_x64(True):
            index, value = jax.device_get(evaluate(np.column_stack([points, np.tile(others, (len(points), 1))])))
        return index, value, np.searchsorted(np.cumsum(functions.sizes), index, side="right")

    centre = sites[np.abs(sites - np.median(sites, axis=0)).sum(axis=1).argmin()]
    _, value, level = at(centre[None])
    shown = np.unique(level[value != 0])[:_MOST_RESOLUTIONS]
    figure, panels = canvas(ax, (4.6 * len(shown) + 0.6, 4.4), (1, len(shown)), "compressed")
    for axes, own in zip(panels, shown, strict=True):
        share = min(1, _FUNCTIONS_ACROSS / functions.sizes[own] ** (1 / d))
        low, high = centre + share * (np.array([sites.min(axis=0), sites.max(axis=0)]) - centre)
        grid = np.stack(np.meshgrid(*np.linspace(low, high, _ACROSS if d == 2 else 4 * _ACROSS).T), -1).reshape(-1, d)
        inside = sites[((sites >= low) & (sites <= high)).all(axis=1)]
        probes = inside[np.lexsort(inside.T)[(np.array([0.2, 0.5, 0.8]) * len(inside)).astype(int)]]
        index, value, level = at(np.r_[probes, grid])
        chosen = index[range(3), np.where(level[:3] == own, np.abs(value[:3]), -1).argmax(axis=1)]
        curves = np.array([np.sum(value[3:] * (index[3:] == each), axis=1) for each in chosen])
        if d == 1:
            axes.plot(grid[:, 0], curves.T)
        else:
            draw_values(axes, grid, np.abs(curves).max(axis=0), cmap=colours(cmap, "Blues"))
            axes.plot(*np.random.default_rng(0).permutation(inside)[:1000].T, ".", color="black", markersize=1)
            axes.set(ylabel=fit.coords[1], aspect="equal")
        axes.set(title=f"Resolution {own + 1}: {len(set(chosen))} of {functions.sizes[own]:,}", xlabel=fit.coords[0])
        axes.locator_params(nbins=5)
    return figure


def _correlations(fit: Fit, ax: Where, cmap: Colours) -> Figure:
    model, sites, d = fit.model, fit._stored.sites, len(fit.coords)
    kernels, centre = model.kernel.terms() or {"the field": model.kernel}, np.median(fit._stored.data.coords, axis=0)
    centre[:d] = np.median(sites, axis=0)
    if model.axes.several_variables:
        model.axes.variable(centre[None])[:] = 0
    figure, panels = canvas(ax, (4.6 * len(kernels) + 0.6, 4.4), (1, len(kernels)), "compressed")
    for (name, kernel), axes in zip(kernels.items(), panels, strict=True):
        half = np.full(d, np.ptp(sites, axis=0).max() / 2)
        for _ in range(2):  # the second time, over a window in which it can be seen
            grid = centre[:d] + np.stack(np.meshgrid(*np.linspace(-half, half, _ACROSS + 1).T), -1).reshape(-1, d)
            points = model.inputs(np.r_[centre[None], np.column_stack([grid, np.tile(centre[d:], (len(grid), 1))])])
            with fit._stored.precision():
                covariances = covariances_with(kernel, points[0], points)
            values = covariances[1:] / covariances[0]
            half = np.minimum(half, np.abs(grid - centre[:d])[values > 0.02].max() + half / 100)
        if d == 1:
            axes.plot(grid[:, 0], values)
        else:
            draw_values(axes, grid, values, cmap=colours(cmap, "Blues"))
            axes.set(ylabel=fit.coords[1], aspect="equal")
        axes.set(title=f"Correlation of {name}", xlabel=fit.coords[0])
        axes.locator_params(nbins=5)
    return figure


def variogram(
    source: Fit | Variogram,
    model: str | None = "exponential",
    *,
    direction: Direction = None,
    label: str | None = None,
    ax: Where = None,
) -> Figure:
    """Draw an empirical variogram, with a curve that is fitted to it.

    Args:
        source: The result of `jaxfrk.variogram`, or a Gaussian fit, whose data less a least-squares trend is used.
        model: The shape of the curve, as in `Variogram.fit`, or None for no curve.
        direction: For a fit, the direction of the pairs, as in `jaxfrk.variogram`.
        label: What the legend calls the points. With a label the curve takes their colour, so that several variograms
            can share one `ax`.
        ax: Matplotlib axes to draw on, in place of a new figure.
    """
    if isinstance(source, Variogram) and direction is not None:
        raise JaxfrkError("This variogram has been computed already. Pass `direction` to `jaxfrk.variogram`.")
    found = source if isinstance(source, Variogram) else of_fit(one_fit(source), direction)
    (figure, (axes,)), table = canvas(ax, (6, 4.2)), found.table
    sizes = 10 + 60 * table.pairs / table.pairs.max()
    dots = axes.scatter(table.distance, table.semivariance, s=sizes, label=label or "residuals")
    if model is not None:
        distance = np.linspace(0, table.distance.max(), 200)
        style: Any = {"color": "black", "label": model} if label is None else {"color": dots.get_facecolor()[0]}
        axes.plot(distance, found.curve(distance, model), linewidth=1, **style)
    right, top = axes.dataLim.max
    axes.set(xlabel="distance", ylabel="semivariance", xlim=(0, 1.05 * right), ylim=(0, 1.05 * top), title="Variogram")
    axes.legend(frameon=False, loc="lower right")
    return figure


def calibration(source: Any, new: Table | None = None, *, ax: Where = None, **options: Any) -> Figure:
    """Show whether intervals hold held-out values as often as they claim to, beside those values and their predictions.

    For a binary response, show whether the predicted probabilities are right.

    Args:
        source: The result of `cross_validate`, or a fit.
        new: For a fit, rows that it has not seen.
        ax: Matplotlib axes to draw on, in place of a new figure: one for the first panel, or a list with one for each.
        options: Further arguments of `Fit.score`.
    """
    if isinstance(source, Validation) == (new is not None):
        raise JaxfrkError("Calibration takes the result of `cross_validate`, or a fit and rows that it has not seen.")
    found = source.predictions if new is None else source._held_out(source._read(new), 0.95, **options)
    binary, found = found.attrs.get("binary"), found.dropna()
    figure, (left, right) = canvas(ax, (9, 4.4), (1, 2))
    if binary:
        bins = found.groupby((found["mean"] * 10).clip(upper=9.5) // 1)[["mean", "observed"]].mean()
        left.plot(bins["mean"], bins.observed, "o-")
        left.set(xlabel="predicted probability", ylabel="share present", title="Reliability")
        right.hist([found["mean"][found.observed == k] for k in (0, 1)], range=(0, 1), label=["absent", "present"])
        right.set(xlabel="predicted probability", ylabel="rows", title="Separation")
        right.legend(frameon=False)
    else:
        levels = np.linspace(0, 1, 21)
        left.plot(levels, [np.mean(np.abs(found.pit - 0.5) <= level / 2) for level in levels], "o-", markersize=4)
        left.set(xlabel="level of the interval", ylabel="share covered", title="Coverage")
        right.plot(found["mean"], found.observed, ".", markersize=3, alpha=min(1, 30 / len(found) ** 0.5))
        right.axline((found["mean"].mean(),) * 2, slope=1, color="grey", linewidth=1)
        right.set(xlabel="predicted", ylabel="observed", title="Held-out rows")
    left.plot([0, 1], [0, 1], color="grey", linewidth=1, zorder=0)
    return figure


def convergence(fit: Fit, *, ax: Where = None) -> Figure:
    """Draw the log-likelihood after each step or, for a sampler, the chains of its first parameters.

    Args:
        fit: Any single fit.
        ax: Matplotlib axes to draw on, in place of a new figure: one for the first panel, or a list with one for each.
    """
    state, chains = "converged" if (fit := one_part(fit)).converged else "not converged", fit._stored.chains
    if chains is not None:
        names = chains.names[:_MOST_TRACES]
        figure, panels = canvas(ax, (8, 0.8 + 1.3 * len(names)), (len(names), 1), sharex=True)
        for place, (axes, name) in enumerate(zip(panels, names, strict=True)):
            axes.plot(np.asarray(chains.values)[:, :, place].T, linewidth=0.5)
            axes.set_title(f"{name}: R-hat {fit.parameters.r_hat.iloc[place]:.3f}", loc="left", fontsize="medium")
        panels[-1].set_xlabel(f"draw ({state})")
        return figure
    if fit._stored.estimate.path is None:
        raise JaxfrkError("EM with an unstructured prior keeps no record of its steps. See `converged`.")
    path = fit._stored.estimate.path[: int(fit._stored.estimate.steps)]
    figure, (axes,) = canvas(ax, (6, 4.2))
    axes.plot(range(1, len(path) + 1), path - path[-1], "o-")
    axes.set_yscale("symlog", linthresh=1)
    axes.set(xlabel="step", ylabel="log-likelihood, less the last", title=f"{fit.log_likelihood:,.2f}, {state}")
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return figure
