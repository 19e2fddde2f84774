"""What the commands and the configurations do with a fit."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jaxfrk.errors import JaxfrkError
from jaxfrk.io.reading import has_more_rows, read_chunks
from jaxfrk.io.systems import east_first
from jaxfrk.io.writing import writable_format, write_chunks
from jaxfrk.tables import grids
from jaxfrk.tables.columns import check_choice
from jaxfrk.tables.places import reference_of

PICTURES = ["map", "basis", "variogram", "calibration", "convergence", "warp", "surfaces", "partition"]


def predict_file(
    fit: Any,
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
    system = grids.crs_of(fit, crs)
    if data is None:
        chunks = grids.in_chunks(grids.make_grid(fit, 1 if grid is None else grid, spacing, bounds, at or None, system))
    elif has_more_rows(data, grids.CHUNK):
        chunks = read_chunks(data, grids.CHUNK, fit.levels)
    else:
        chunks = grids.in_chunks(next(read_chunks(data, None, fit.levels)))
    first = next(chunks)
    stated = reference_of(first, fit.coords, False)

    def results(chunks: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        done = 0
        for chunk in chunks:
            found = grids.located(fit, chunk, options)
            report(f"Predicted {(done := done + len(chunk)):,} rows")
            # One chunk may hold only whole numbers, and Parquet needs one type throughout.
            yield found.astype({name: float for name in fit.coords if name in found})

    system = system or (stated.name if stated else None)
    write_chunks(results(itertools.chain([first], chunks)), out, east_first(fit.coords), grids.layers_of(fit), system)


def draw(
    fit: Any,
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
    from jaxfrk.plot.layers import check_picture, one_fit, save_picture

    check_choice("kind of picture", kind, PICTURES)
    check_picture(out)
    if group is not None:
        check_choice("group", group, list(fit) if hasattr(fit, "by") else [])
        fit = fit[group]
    if kind == "map":
        figure = plot.maps(fit, data, times=at or None, variable=variable)
    elif kind == "calibration":
        source = fit if data is not None or validation is None else validation
        figure = plot.calibration(source, data, variable=variable)
    else:
        figure = getattr(plot, kind)(one_fit(fit))
    save_picture(figure, out)


def scores_as_text(scores: pd.Series) -> str:
    """Lay scores out, one to a line."""
    return scores.to_string(float_format="{:.4g}".format)
