"""Maps of gridded values."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray


class Panel(NamedTuple):
    """One map. `values` has a row for each y and a column for each x; NaN is left blank."""

    title: str
    values: NDArray[np.floating]
    colours: str
    limits: tuple[float, float]


def draw_maps(x: NDArray[np.floating], y: NDArray[np.floating], panels: list[Panel], units: tuple[str, str]) -> Figure:
    """Draw maps side by side. `units` are those of the coordinates and of the values."""
    figure = Figure(figsize=(4.4 * len(panels), 4.2), layout="constrained")
    for axes, panel in zip(figure.subplots(1, len(panels), sharey=True, squeeze=False)[0], panels, strict=True):
        mesh = axes.pcolormesh(x, y, panel.values, cmap=panel.colours, vmin=panel.limits[0], vmax=panel.limits[1])
        axes.set(title=panel.title, xlabel=units[0], aspect="equal")
        figure.colorbar(mesh, ax=axes, shrink=0.75, label=units[1])
    figure.axes[0].set_ylabel(units[0])
    return figure
