"""The picture of totals, such as a survey's index."""

import pandas as pd
from matplotlib.figure import Figure

from jaxfrk.errors import JaxfrkError
from jaxfrk.plot.canvas import Where, canvas


def totals(found: pd.DataFrame, *, ax: Where = None) -> Figure:
    """Draw totals with their intervals, by year or whatever else they are by.

    Args:
        found: The table that `Fit.total` returns. The last level of its index runs across the picture, and each
            combination of any others is a series.
        ax: Matplotlib axes to draw on, in place of a new figure.
    """
    if not isinstance(found, pd.DataFrame) or not {"mean", "lower", "upper"} <= set(found.columns):
        raise JaxfrkError("This picture takes the table that `Fit.total` returns.")
    (figure, (axes,)), index = canvas(ax, (7, 4)), found.index.get_level_values(-1)
    ordered, others = index.dtype.kind in "iufM", found.index.to_frame(index=False).iloc[:, :-1].astype(str)
    series = found.groupby(others.agg(", ".join, axis=1).to_numpy(), sort=False) if others.size else [(None, found)]
    for name, own in series:
        x = own.index.get_level_values(-1) if ordered else own.index.get_level_values(-1).astype(str)
        (line,) = axes.plot(x, own["mean"], "o-" if ordered else "o", label=str(name))
        axes.vlines(x, own["lower"], own["upper"], linewidth=4, alpha=0.35, color=line.get_color())
    if found.index.nlevels > 1:
        axes.legend(title=", ".join(map(str, others.columns)))
    if index.dtype.kind in "iu":
        axes.locator_params("x", integer=True)
    axes.set(xlabel=index.name or "", ylabel="total", ylim=(0 if (found["lower"] >= 0).all() else None, None))
    return figure
