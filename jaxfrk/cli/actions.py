"""What the commands and the configurations do with a fit."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jaxfrk.encoding.columns import check_choice
from jaxfrk.encoding.places import reference_of
from jaxfrk.errors import JaxfrkError
from jaxfrk.io.reading import has_more_rows, read_chunks
from jaxfrk.io.systems import east_first
from jaxfrk.io.writing import writable_format, write_chunks
from jaxfrk.results import grids
from jaxfrk.results.fit import Fit
from jaxfrk.results.grouped import GroupedFit

PICTURES = ["map", "residuals", "effects", "directions", "variogram", "calibration", "basis", "convergence"]
PICTURES += ["warp", "surfaces", "partition"]


def predict_file(
    fit: Fit | GroupedFit,
    out: Path,
    report: Callable[[str], None],
    *,
    data: Path | None = None,
    grid: int | Sequence[int] | None = None,
    spacing: float | None = None,
    bounds: Sequence[float] | Path | None = None,
    at: Sequence[Any] | None = None,
    crs: str | None = None,
    **options: Any,
) -> None:
    """Write the places of a file's rows, or of a grid's cells, beside their predictions."""
    writable_format(out)
    gridded = grid is not None or spacing is not None
    if gridded == (data is not None) or (not gridded and (bounds or at)):
        raise JaxfrkError("Give either a file of places, or --grid or --spacing with any --bounds and --at.")
    chunks: Iterator[pd.DataFrame]
    system = fit._mapper.crs(crs)
    if data is None:
        chunks = grids.in_chunks(fit._mapper.grid(1 if grid is None else grid, spacing, bounds, at or None, system))
    elif has_more_rows(data, grids.CHUNK):
        chunks = read_chunks(data, grids.CHUNK, fit.levels, fit._mapper.first.encoding.codes)
    else:
        chunks = grids.in_chunks(fit._read(data))
    first = next(chunks)
    stated = reference_of(first, fit.coords, False)

    def results(chunks: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        done = 0
        for chunk in chunks:
            found = fit._mapper.located(chunk, functools.partial(fit.predict, **options))
            report(f"Predicted {(done := done + len(chunk)):,} rows")
            # One chunk may hold only whole numbers, and Parquet needs one type throughout.
            yield found.astype({name: float for name in fit.coords if name in found})

    system = system or (stated.name if stated else None)
    write_chunks(results(itertools.chain([first], chunks)), out, east_first(fit.coords), fit._mapper.layers, system)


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
) -> None:
    """Save one picture. Calibration is that of the rows in `data`, or else of a `validation`."""
    from jaxfrk import plot  # slow to import
    from jaxfrk.plot.layers import check_picture, one_fit, one_part, save_picture

    check_choice("kind of picture", kind, PICTURES)
    check_picture(out)
    if group is not None:
        groups = dict(fit) if isinstance(fit, GroupedFit) else {}
        check_choice("group", group, groups)
        fit = groups[group]
    if kind == "map":
        figure = plot.maps(one_fit(fit), data, times=at or None, variable=variable)
    elif kind == "calibration":
        source = fit if data is not None or validation is None else validation
        figure = plot.calibration(source, data, variable=variable)
    elif kind in ("residuals", "effects"):
        figure = getattr(plot, kind)(one_fit(fit), variable=variable)
    else:
        figure = getattr(plot, kind)(one_part(fit, variable))
    save_picture(figure, out)


def scores_as_text(scores: pd.Series) -> str:
    """Lay scores out, one to a line."""
    return scores.to_string(float_format="{:.4g}".format)
