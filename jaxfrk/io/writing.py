"""The one writer of tables. A file is written completely or not at all."""

import contextlib
import csv
import importlib.util
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from pandas.io.common import get_handle

from jaxfrk.errors import JaxfrkError, require, warn
from jaxfrk.files import FilePath, replacing, split_part
from jaxfrk.io.datasets import to_dataset, write_netcdf
from jaxfrk.io.formats import format_to_write, inner_ending
from jaxfrk.io.geopackages import is_geopackage, write_geopackage
from jaxfrk.io.rasters import remove_sidecars, write_geotiff
from jaxfrk.io.spreadsheets import check_workbook, write_sheet
from jaxfrk.io.vectors import as_layer, write_geojson

_FORMULA = re.compile(r"(?![-+][\d.]+$)\s*[-+=@]|[\t\r]")  # what a spreadsheet would evaluate
_QUOTED = re.compile(r'[",\t\r\n]')
_MANY_ROWS = 20_000
_NEEDS = {
    "parquet": [("pyarrow", "parquet")],
    "sheet": [("openpyxl", "excel")],
    "geoparquet": [("pyarrow", "parquet"), ("geopandas", "geo")],
    "vector": [("geopandas", "geo")],
    "netcdf": [("xarray", "raster"), ("netCDF4", "raster")],
    "geotiff": [("rasterio", "raster")],
}


def write_chunks(
    chunks: Iterable[pd.DataFrame],
    path: FilePath,
    coords: Sequence[str] = (),
    layers: Sequence[str] = (),
    crs: str | None = None,
) -> None:
    """Write tables one after the other, without their index and with every digit.

    Args:
        chunks: With the same columns. They are not read unless the format can be written.
        path: Its ending gives the format. A `#` and a name after it name a GeoPackage's layer or a workbook's sheet.
        coords: The columns that locate a row, for a format that is a map, with the east before the north.
        layers: Further axes of a grid, such as the time.
        crs: The coordinate reference system.
    """
    kind, (file, part) = writable_format(path), split_part(path)
    chunks = chunks if kind == "netcdf" else map(_with_plain_dates, chunks)
    with replacing(file) as temporary:
        match kind:
            case "text":
                _write_text(map(_without_shapes, chunks), temporary)
            case "parquet":
                _write_parquet(map(_without_shapes, chunks), temporary)
            case "sheet":
                write_sheet(map(_without_shapes, chunks), temporary, part)
            case "netcdf":
                write_netcdf(to_dataset(pd.concat(chunks), layers, coords, crs), temporary)
            case "geotiff":
                write_geotiff(pd.concat(chunks), temporary, layers, coords, crs)
            case "geoparquet":
                as_layer(chunks, coords, crs).to_parquet(temporary, index=False)
            case _ if is_geopackage(file):
                write_geopackage(as_layer(chunks, coords, crs), temporary, file, part)
            case _:
                write_geojson(as_layer(chunks, coords, crs), temporary)
    if kind in ("geotiff", "netcdf"):
        remove_sidecars(file)
    if crs is None and len(coords) >= 2 and kind not in ("text", "parquet", "sheet"):
        _warn_of_no_system(path, read_as_degrees=kind == "vector" and not is_geopackage(file))


def write_cube(dataset: Any, path: Path, has_system: bool) -> None:
    """Write an xarray `Dataset` as NetCDF, with its coordinates as they are."""
    with replacing(path) as temporary:
        write_netcdf(dataset.assign_attrs(Conventions="CF-1.8"), temporary)
    remove_sidecars(path)
    if not has_system:
        _warn_of_no_system(path, read_as_degrees=False)


def _warn_of_no_system(path: FilePath, read_as_degrees: bool) -> None:
    misread = ", so other programs will take it to be in degrees" if read_as_degrees else ""
    warn(f"{path} has no coordinate reference system{misread}. Give one, as in --crs EPSG:28992.")


def writable_format(path: FilePath) -> str:
    """Return the format that a name asks for. Raise if it cannot be written here, or not without losing other data."""
    file, part = split_part(path)
    kind = format_to_write(file)
    if part is not None and not (part and (kind == "sheet" or is_geopackage(file))):
        raise JaxfrkError(f"Cannot write {path}: after a #, an output takes the name of a layer of a .gpkg or a sheet.")
    for module, extra in _NEEDS.get(kind, ()):
        require(module, extra)
    if kind == "sheet":
        check_workbook(file, part)
    return kind


def _with_plain_dates(table: pd.DataFrame) -> pd.DataFrame:
    """Write the dates of a model's calendar as text, since only NetCDF knows them."""
    firsts = {name: column.dropna()[:1] for name, column in table.items() if column.dtype == object}
    dated = [name for name, first in firsts.items() if any(hasattr(value, "calendar") for value in first)]
    return table.assign(**{name: table[name].map(str, na_action="ignore") for name in dated})


def _without_shapes(table: pd.DataFrame) -> pd.DataFrame:
    if "geometry" not in table.columns:
        return table
    return pd.DataFrame(table).assign(geometry=shapely.to_wkt(table["geometry"].to_numpy(), rounding_precision=-1))


def _write_parquet(chunks: Iterable[pd.DataFrame], path: Path) -> None:
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    with contextlib.ExitStack() as stack:
        writer: Any = None
        for chunk in chunks:
            table = arrow.Table.from_pandas(chunk, writer and writer.schema, preserve_index=False)
            writer = writer or stack.enter_context(parquet.ParquetWriter(path, table.schema))
            writer.write_table(table)


def _write_text(chunks: Iterable[pd.DataFrame], path: Path) -> None:
    separator = "\t" if inner_ending(path) == ".tsv" else ","
    with get_handle(path, "wb", compression="infer", is_text=False) as opened:
        for number, chunk in enumerate(chunks):
            if number == 0:
                opened.handle.write(_lines(pd.DataFrame([list(chunk.columns)]), separator))
            opened.handle.write(_lines(chunk, separator))


def _lines(table: pd.DataFrame, separator: str) -> bytes:
    """Format rows. Where pyarrow is installed it formats long, plain tables, which is many times quicker."""
    table, plain = table.copy(deep=False), len(table) >= _MANY_ROWS and importlib.util.find_spec("pyarrow") is not None
    returns = False  # a carriage return ends a row for most readers, and Python's writer does not quote it
    for name, dtype in table.dtypes.items():
        if dtype.kind == "O":
            codes, distinct = pd.factorize(table[name])
            safe = [f"'{x}" if isinstance(x, str) and _FORMULA.match(x) else x for x in distinct]
            table[name] = np.array([*safe, None], object)[codes]
            returns |= any(isinstance(x, str) and "\r" in x for x in safe)
            plain &= all(isinstance(x, str) and not _QUOTED.search(x) for x in safe)
        plain &= dtype.kind in "fiuO"
    if not plain:
        quoting = csv.QUOTE_NONNUMERIC if returns else csv.QUOTE_MINIMAL
        return table.to_csv(sep=separator, index=False, header=False, lineterminator="\n", quoting=quoting).encode()
    import pyarrow.csv

    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=separator, quoting_style="none")
    pyarrow.csv.write_csv(pyarrow.Table.from_pandas(table, preserve_index=False), sink := io.BytesIO(), options)
    return sink.getvalue()
