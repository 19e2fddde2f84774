"""The one reader of tables. The ending of a file's name gives its format."""

import contextlib
import csv
import lzma
import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path

import pandas as pd

from jaxfrk.errors import JaxfrkError, require
from jaxfrk.files import FilePath, split_part
from jaxfrk.io.delimited import read_delimited
from jaxfrk.io.formats import format_of
from jaxfrk.io.netcdf import read_netcdf
from jaxfrk.io.rasters import read_geotiff
from jaxfrk.io.spreadsheets import read_sheet
from jaxfrk.io.vectors import read_layer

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
    pd.errors.ParserWarning,
)


def read_table(path: FilePath, text: Collection[str] = ()) -> pd.DataFrame:
    """Read CSV, TSV, Excel, Parquet, GeoJSON, GeoPackage, a shapefile, NetCDF or GeoTIFF.

    A grid gives one row for each cell, with its `crs` and `coords` in the table's `attrs`.

    Args:
        path: The file. A `#` and a name after it choose a sheet, a layer or a grid's variable.
        text: Columns that are never read as numbers, such as codes with leading zeros.
    """
    (table,) = read_chunks(path, None, text)
    return table


def read_chunks(path: FilePath, rows: int | None, text: Collection[str] = ()) -> Iterator[pd.DataFrame]:
    """Yield this many rows of a CSV or Parquet file at a time, or else the whole table."""
    chunks = _chunks(*split_part(path), rows, text)
    while True:
        with _reading(path):
            if (chunk := next(chunks, None)) is None:
                return
        yield chunk


def has_more_rows(path: FilePath, rows: int) -> bool:
    """Say whether a file can be read in chunks and is longer than this. A pipe counts as short."""
    file = Path(path)
    if not file.is_file() or file.stat().st_size < rows // 4 or format_of(file) not in ("text", "parquet"):
        return False
    with _reading(path):
        if format_of(file) == "parquet":
            return require("pyarrow.parquet", "parquet").read_metadata(file).num_rows > rows
        with pd.io.common.get_handle(file, "rb", compression="infer", is_text=False) as opened:
            lines = 0
            while lines <= rows + 1 and (block := opened.handle.read(2**22)):
                lines += block.count(b"\n")
    return lines > rows + 1


def _chunks(file: Path, part: str | None, rows: int | None, text: Collection[str]) -> Iterator[pd.DataFrame]:
    file.stat()  # so that every format reports an absent file alike, and none takes the name for an address
    match format_of(file):
        case "text":
            yield from read_delimited(file, text, rows)
        case "parquet" | "geoparquet":
            yield from _parquet(file, rows)
        case "sheet":
            yield read_sheet(file, part, text)
        case "vector":
            yield _numbered(read_layer(file, part), 1, "feature")
        case "netcdf":
            yield read_netcdf(file, part)
        case "geotiff":
            yield read_geotiff(file)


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
        with warnings.catch_warnings():
            # Rows longer than the header would otherwise be cut short.
            warnings.simplefilter("error", pd.errors.ParserWarning)
            yield
    except JaxfrkError:
        raise
    except OSError as error:
        raise JaxfrkError(f"Cannot read {path}: {str(error.strerror or error).rstrip('.')}.") from None
    except _UNREADABLE as error:
        cause, text = " ".join(str(error).split()).rstrip("."), format_of(split_part(path)[0]) == "text"
        remedy = "It needs a header, and as many cells in every row." if text else "Check that it is whole."
        raise JaxfrkError(f"Cannot read {path}: {cause}. {remedy}") from None
