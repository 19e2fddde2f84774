"""How the gallery collects the pictures of an example, and shows its warnings."""

import warnings
from typing import Any

from matplotlib import pyplot
from matplotlib.figure import Figure
from sphinx_gallery.scrapers import matplotlib_scraper


def scrape(block: Any, variables: dict[str, Any], configuration: dict[str, Any]) -> str:
    """Save the figures of one cell. As in a notebook, that includes a figure that is the cell's last value."""
    last = variables["example_globals"].get("___")
    if isinstance(last, Figure) and last.canvas.manager is None:
        pyplot.figure(FigureClass=lambda **_: last)
    return matplotlib_scraper(block, variables, configuration)


def reset(configuration: dict[str, Any], name: str | None) -> None:
    """Show a warning as its message alone, without the path of the file that gave it."""
    warnings.formatwarning = lambda message, category, *_: f"{category.__name__}: {message}\n"
