"""Writing predictions and draws to a file: at the rows of another file, or on a new grid."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxfrk.encoding.places import reference_of
from jaxfrk.errors import JaxfrkError
from jaxfrk.files import split_part
from jaxfrk.io.cubes import Cube
from jaxfrk.io.datasets import with_system
from jaxfrk.io.formats import format_of
from jaxfrk.io.reading import has_more_rows, read_chunks, read_cube
from jaxfrk.io.systems import east_first
from jaxfrk.io.writing import writable_format, write_chunks, write_cube
from jaxfrk.results import grids
from jaxfrk.results.containers import cube_of_draws, cube_of_predictions
from jaxfrk.results.fit import Fit
from jaxfrk.results.grouped import GroupedFit


def predict_file(
    fit: Fit | GroupedFit,
    out: Path,
    report: Callable[[str], None],
    *,
    data: Path | None = None,
    grid: int | Sequence[int] | None = None,
    spacing: float | Sequence[float] | None = None,
    bounds: Sequence[float] | Path | None = None,
    at: Sequence[Any] | None = None,
    constants: Mapping[str, Any] | None = None,
    crs: str | None = None,
    **options: Any,
) -> None:
    """Write the places of a file's rows, or of a grid's cells, beside their predictions.

    If the `options` have a number of `draws`, they are those of `Fit.simulate`, and the draws are written instead.
    """
    kind, mapper, is_drawn = writable_format(out), fit._mapper, "draws" in options
    gridded, system = grid is not None or spacing is not None, mapper.crs(crs)
    if gridded == (data is not None) or (not gridded and (bounds or at)):
        raise JaxfrkError("Give either a file of places, or --grid or --spacing with any --bounds and --at.")
    if kind == "netcdf" and data is not None and (cube := _own_grid(fit, data)) is not None:
        return _write_on_cube(fit, cube, out, system, constants, options)
    is_whole = is_drawn or options.get("block") == "cell"  # draws are joint, and cells are measured on all the rows
    if data is not None and not is_whole and has_more_rows(data, grids.CHUNK):
        chunks = read_chunks(data, grids.CHUNK, fit.levels, mapper.first.encoding.codes)
    else:
        size = 1 if grid is None else grid
        table = mapper.grid(size, spacing, bounds, at or None, system, constants) if data is None else fit._read(data)
        chunks, options = iter([table]) if is_drawn else grids.in_chunks(table), mapper.with_cell_widths(table, options)
    first = next(chunks)
    stated = reference_of(first, fit.coords, False)

    def results(chunks: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        done = 0
        for chunk in chunks:
            rows = mapper.with_constants(chunk, constants)
            found = mapper.located(rows, fit.simulate if is_drawn else fit.predict, **options)
            report(f"Predicted {(done := done + len(chunk)):,} rows")
            # One chunk may hold only whole numbers, and Parquet needs one type throughout.
            yield found.astype({name: float for name in fit.coords if name in found})

    tables, layers = results(itertools.chain([first], chunks)), mapper.layers
    if is_drawn and kind in ("netcdf", "geotiff"):
        tables, layers = iter([_by_draw(next(tables), mapper.response(None), options["draws"])]), ["draw", *layers]
    write_chunks(tables, out, east_first(fit.coords), layers, system or (stated.name if stated else None))


def _own_grid(fit: Fit | GroupedFit, data: Path) -> Cube | None:
    """Return the grid of a NetCDF file, if its axes are the fit's own, so that the results can be put on them."""
    if format_of(split_part(data)[0]) != "netcdf":
        return None
    cube, names = read_cube(data), [*fit.coords, *fit._mapper.layers]
    is_own = all(name in cube.dataset.coords for name in names) and len(cube.dataset.dims) > 1
    return Cube.of(cube.dataset, fit._mapper.columns) if is_own else None


def _write_on_cube(
    fit: Fit | GroupedFit, cube: Cube, out: Path, system: str | None, constants: Any, options: dict[str, Any]
) -> None:
    mapper = fit._mapper
    table = mapper.with_constants(cube.table(), constants)
    options = mapper.with_cell_widths(table, options)
    if "draws" in options:
        dataset = cube_of_draws(mapper, cube, fit.simulate(table, **options), options).to_dataset()
    else:
        found = pd.concat(fit.predict(chunk, **options) for chunk in grids.in_chunks(table))
        dataset = cube_of_predictions(mapper, cube, found, options)
    is_stated = any("grid_mapping" in each.encoding for each in dataset.data_vars.values())
    system = cube.crs or system
    write_cube(dataset if is_stated else with_system(dataset, east_first(fit.coords), system), out, system is not None)


def _by_draw(table: pd.DataFrame, response: str, draws: int) -> pd.DataFrame:
    """Turn a column for each draw into a row for each, with a column `draw` that numbers them."""
    units = table.attrs["units"]
    places, firsts = table.drop(columns=list(units)), list(units)[::draws]
    names = [first.removesuffix("draw_0").removesuffix("_") or response for first in firsts]
    values = table[list(units)].to_numpy().T.reshape(len(names), -1)
    found = pd.concat([places] * draws).assign(draw=np.repeat(np.arange(draws), len(table)))
    found = found.assign(**dict(zip(names, values, strict=True)))
    found.attrs = {"units": {name: units[first] for name, first in zip(names, firsts, strict=True)}}
    return found
