"""The one reader of tables. The ending of a file's name gives its format."""

import contextlib
import csv
import lzma
import zipfile
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path

import pandas as pd

from jaxfrk.errors import JaxfrkError, require
from jaxfrk.files import FilePath, split_part
from jaxfrk.io.cubes import Cube
from jaxfrk.io.delimited import read_delimited
from jaxfrk.io.formats import format_of
from jaxfrk.io.missing import Codes, Missing, Sign, read_missing, without_codes
from jaxfrk.io.netcdf import read_netcdf
from jaxfrk.io.rasters import is_ascii_grid, read_ascii_grid, read_raster
from jaxfrk.io.spreadsheets import read_sheet
from jaxfrk.io.vectors import read_layer
from jaxfrk.process import reading_tables

_UNREADABLE = (
    ValueError,
    ImportError,
    EOFError,
    LookupError,
    RuntimeError,
    SyntaxError,
    csv.Error,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
)


@reading_tables()
def read_table(path: FilePath, text: Collection[str] = (), *, missing: Missing = "auto") -> pd.DataFrame:
    """Read CSV and other text, Excel, Parquet, GeoJSON, GeoPackage, a shapefile, NetCDF, GeoTIFF or an ASCII grid.

    A grid gives one row for each cell, with its `crs` and `coords` in the table's `attrs`.

    Args:
        path: The file. A `#` and a name after it choose a sheet, a layer, or a NetCDF file's group or variable.
        text: Columns that are never read as numbers, such as codes with leading zeros.
        missing: The numbers that stand for a missing value, or `"none"`. `"auto"` finds them, with a warning: a round
            or repeated value far from all the others in its column, such as −9999.
    """
    (table,) = read_chunks(path, None, text, read_missing(missing), Sign.ROUNDNESS)
    return table


def read_chunks(
    path: FilePath, rows: int | None, text: Collection[str] = (), codes: Codes = None, sign: Sign = Sign.DIGITS
) -> Iterator[pd.DataFrame]:
    """Yield this many rows of a CSV or Parquet file at a time, or else the whole table.

    Any `codes` for missing values become NaN. If none are given, so do far values that have this `sign` of being one.
    """
    chunks = _chunks(*split_part(path), rows, text)
    while True:
        with _reading(path):
            if (chunk := next(chunks, None)) is None:
                return
        axes = [*(chunk.attrs.get("coords") or ()), *chunk.attrs.get("layers", ())]
        signs = {name: sign for name in chunk.columns if name not in text} | dict.fromkeys(axes, Sign.DIGITS)
        yield without_codes(chunk, signs, codes)


def read_cube(path: FilePath) -> Cube:
    """Read the grid of a NetCDF file, with its own coordinates."""
    file, part = split_part(path)
    with _reading(path):
        file.stat()
        return Cube.of(read_netcdf(file, part))


def has_more_rows(path: FilePath, rows: int) -> bool:
    """Say whether a file can be read in chunks and is longer than this. A pipe counts as short."""
    file = Path(path)
    if not file.is_file() or file.stat().st_size < rows // 4 or format_of(file) not in ("text", "parquet"):
        return False
    with _reading(path):
        if format_of(file) == "parquet":
            return require("pyarrow.parquet", "parquet").read_metadata(file).num_rows > rows
        if is_ascii_grid(_first_bytes(file)):
            return False
        with pd.io.common.get_handle(file, "rb", compression="infer", is_text=False) as opened:
            lines = 0
            while lines <= rows + 1 and (block := opened.handle.read(2**22)):
                lines += block.count(b"\n")
    return lines > rows + 1


def _chunks(file: Path, part: str | None, rows: int | None, text: Collection[str]) -> Iterator[pd.DataFrame]:
    file.stat()  # so that every format reports an absent file alike, and none takes the name for an address
    match format_of(file):
        case "text" if file.is_file() and is_ascii_grid(_first_bytes(file)):
            yield read_ascii_grid(file)
        case "text":
            yield from read_delimited(file, text, rows)
        case "parquet" | "geoparquet":
            yield from _parquet(file, rows)
        case "sheet":
            yield read_sheet(file, part, text)
        case "vector":
            yield _numbered(read_layer(file, part), 1, "feature")
        case "netcdf":
            yield Cube.of(read_netcdf(file, part)).table()
        case "geotiff":
            yield read_raster(file)


def _first_bytes(file: Path) -> bytes:
    with pd.io.common.get_handle(file, "rb", compression="infer", is_text=False) as opened:
        return opened.handle.read(200)


def _parquet(file: Path, rows: int | None) -> Iterator[pd.DataFrame]:
    with require("pyarrow.parquet", "parquet").ParquetFile(file) as source:
        if b"geo" in (source.schema_arrow.metadata or {}):
            yield _numbered(require("geopandas", "geo").read_parquet(file), 1, "feature")
            return
        start = 1
        for batch in [source.read()] if rows is None else source.iter_batches(rows):
            yield _numbered(batch.to_pandas(ignore_metadata=True), start, "row")
            start += len(batch)


def _numbered(table: pd.DataFrame, start: int, noun: str) -> pd.DataFrame:
    return table.set_axis(pd.RangeIndex(start, start + len(table), name=noun))


@contextlib.contextmanager
def _reading(path: FilePath) -> Iterator[None]:
    try:
        yield
    except JaxfrkError:
        raise
    except OSError as error:
        raise JaxfrkError(f"Cannot read {path}: {str(error.strerror or error).rstrip('.')}.") from None
    except _UNREADABLE as error:
        cause, text = " ".join(str(error).split()).rstrip("."), format_of(split_part(path)[0]) == "text"
        remedy = "It needs as many cells in every row as in its header." if text else "Check that it is whole."
        raise JaxfrkError(f"Cannot read {path}: {cause}. {remedy}") from None
