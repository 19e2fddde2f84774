"""Where a picture is drawn: on a figure of its own, or on axes that the caller has made."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.figure import Figure

from jaxfrk.errors import JaxfrkError

Where: TypeAlias = Axes | Sequence[Axes] | np.ndarray | None
Colours: TypeAlias = str | Colormap | None


class Canvas(NamedTuple):
    """The figure that a picture returns, and one set of axes for each of its panels, row by row."""

    figure: Figure
    panels: list[Axes]


def canvas(
    ax: Where, size: tuple[float, float], shape: tuple[int, int] = (1, 1), layout: str = "constrained", **options: Any
) -> Canvas:
    """Lay out the panels of a picture.

    Args:
        ax: The caller's axes, which take the first panels. The others are drawn on a figure that is thrown away.
        size: That of a figure of the picture's own, in inches.
        shape: The rows and the columns of panels.
        layout: Matplotlib's way of spacing them.
        options: Further arguments of `Figure.subplots`.
    """
    figure = Figure(figsize=size, layout=layout)  # type: ignore[arg-type]
    panels = list(figure.subplots(*shape, squeeze=False, **options).flat)
    if ax is None:
        return Canvas(figure, panels)
    given = list(np.ravel(np.asarray(ax, object)))
    if not (0 < len(given) <= len(panels) and all(isinstance(each, Axes) for each in given)):
        raise JaxfrkError(
            f"`ax` takes matplotlib axes: one, or a list with at most one for each of this picture's {len(panels)}"
            f" panels; got {len(given)} of type {type(given[0]).__name__ if given else None}."
        )
    return Canvas(given[0].figure.figure, given + panels[len(given) :])  # the axes may lie in a subfigure


def colours(cmap: Colours, default: str) -> Colormap:
    """Return the colour map that was asked for, or else a picture's own."""
    try:
        return matplotlib.colormaps.get_cmap(default if cmap is None else cmap)
    except (ValueError, TypeError):
        raise JaxfrkError(f"`cmap` takes a colour map of matplotlib's, such as 'viridis'; got {cmap!r}.") from None


def colour_bar(drawn: Any, panels: Sequence[Axes], label: str, shrink: float = 0.9, **options: Any) -> None:
    """Put a colour bar beside some panels, or beside those of them that are on the same figure as the first."""
    figure = panels[0].figure
    figure.colorbar(drawn, ax=[x for x in panels if x.figure is figure], label=label, shrink=shrink, **options)
