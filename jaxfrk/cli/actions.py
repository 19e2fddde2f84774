"""What the commands and the configurations do with a fit."""

import inspect
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jaxfrk.encoding.columns import check_choice
from jaxfrk.errors import JaxfrkError
from jaxfrk.io.writing import writable_format, write_chunks
from jaxfrk.results.fit import Fit
from jaxfrk.results.grouped import GroupedFit

PICTURES = ["map", "residuals", "effects", "directions", "variogram", "calibration", "basis", "convergence"]
PICTURES += ["warp", "surfaces", "partition"]


def check_totals(out: Path | None, plot: Path | None) -> None:
    """Raise unless totals can be written and drawn under these names."""
    if out is not None and writable_format(out) not in ("text", "sheet", "parquet"):
        raise JaxfrkError(f"Totals have no places, so they cannot be written to {out}. End its name with .csv.")
    if plot is not None:
        from jaxfrk.plot.layers import check_picture  # slow to import

        check_picture(plot)


def sum_cells(
    fit: Fit | GroupedFit,
    *,
    data: Path | None = None,
    at: Sequence[Any] | str | None = None,
    out: Path | None = None,
    plot: Path | None = None,
    **options: Any,
) -> str:
    """Return the totals as text, and write and draw them if asked to."""
    check_totals(out, plot)
    found = fit.total(data, times=at or None, **options)
    if out is not None:
        write_chunks(iter([found.reset_index(drop=found.index.names == [None])]), out, (), [], None)
    if plot is not None:
        from jaxfrk.plot import totals
        from jaxfrk.plot.layers import save_picture

        save_picture(totals(found), plot)
    return found.to_string(float_format="{:.6g}".format)


def draw(
    fit: Fit | GroupedFit,
    out: Path,
    *,
    kind: str = "map",
    data: Path | None = None,
    at: Sequence[Any] | None = None,
    group: str | None = None,
    variable: str | None = None,
    validation: Any = None,
    **options: Any,
) -> None:
    """Save one picture. Calibration is that of the rows in `data`, or else of a `validation`.

    The `options` are further arguments of the picture's function.
    """
    from jaxfrk import plot  # slow to import
    from jaxfrk.plot.layers import check_picture, one_fit, one_part, save_picture

    check_choice("kind of picture", kind, PICTURES)
    check_picture(out)
    function = getattr(plot, "maps" if kind == "map" else kind)
    options = {name: value for name, value in options.items() if value is not None}
    for name in (name for name in options if name not in inspect.signature(function).parameters):
        raise JaxfrkError(f"A picture of the kind {kind!r} takes no `{name}`. Leave it out.")
    if group is not None:
        groups = dict(fit) if isinstance(fit, GroupedFit) else {}
        check_choice("group", group, groups)
        fit = groups[group]
    if kind == "map":
        figure = plot.maps(one_fit(fit), data, times=at or None, variable=variable, **options)
    elif kind == "calibration":
        source = fit if data is not None or validation is None else validation
        figure = plot.calibration(source, data, variable=variable)
    elif kind in ("residuals", "effects"):
        figure = function(one_fit(fit), variable=variable, **options)
    else:
        figure = function(one_part(fit, variable), **options)
    save_picture(figure, out)


def scores_as_text(scores: pd.Series) -> str:
    """Lay scores out, one to a line."""
    return scores.to_string(float_format="{:.4g}".format)
