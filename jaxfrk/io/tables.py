"""CSV and Parquet files in and out, whole or in chunks. A name that ends in .gz, .bz2, .xz or .zip is compressed."""

import contextlib
import importlib.util
import lzma
import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from jaxfrk.errors import JaxfrkError
from jaxfrk.files import FilePath, replacing

_UNREADABLE = (
    ValueError,
    ImportError,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    pd.errors.ParserWarning,
)


def read_table(path: FilePath, text: Collection[str] = ()) -> pd.DataFrame:
    """Read a file with a header. Its index numbers the rows from 1; a CSV's columns in `text` are never parsed."""
    with _reading(path):
        table = _parquet().read_table(path).to_pandas(ignore_metadata=True) if _is_parquet(path) else _csv(path, text)
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="data row"))


def read_chunks(path: FilePath, rows: int, text: Collection[str] = ()) -> Iterator[pd.DataFrame]:
    """Read some rows at a time. In a CSV they are labelled by line, so an empty line is a row of missing values."""
    start, name = (1, "data row") if _is_parquet(path) else (2, "line")
    with contextlib.ExitStack() as stack:
        with _reading(path):
            if _is_parquet(path):
                batches = stack.enter_context(_parquet().ParquetFile(path)).iter_batches(rows)
                chunks = (batch.to_pandas(ignore_metadata=True) for batch in batches)
            else:
                chunks = stack.enter_context(_csv(path, text, chunksize=rows, skip_blank_lines=False))
        while True:
            with _reading(path):
                if (chunk := next(chunks, None)) is None:
                    return
            yield chunk.set_axis(pd.RangeIndex(start, start := start + len(chunk), name=name))


def has_more_rows(path: FilePath, rows: int) -> bool:
    """Say whether a file is longer than this, without reading the rest. A pipe counts as short."""
    if not Path(path).is_file() or Path(path).stat().st_size < rows // 4:
        return False
    with _reading(path):
        if _is_parquet(path):
            return _parquet().read_metadata(path).num_rows > rows
        return len(_csv(path, (), usecols=[0], nrows=rows + 1)) > rows


def write_chunks(chunks: Iterable[pd.DataFrame], path: FilePath) -> None:
    """Write tables one after the other, without their index and with every digit; completely or not at all."""
    with replacing(path) as temporary, contextlib.ExitStack() as stack:
        file, arrow = None, None
        if _is_parquet(path):
            parquet = _parquet()
            arrow = importlib.import_module("pyarrow")
        for chunk in chunks:
            if arrow is not None:
                table = arrow.Table.from_pandas(chunk, file and file.schema, preserve_index=False)
                file = file or stack.enter_context(parquet.ParquetWriter(temporary, table.schema))
                file.write_table(table)
                continue
            if file is None:
                file = stack.enter_context(
                    pd.io.common.get_handle(temporary, "wb", compression="infer", is_text=False)
                ).handle
                file.write(chunk.iloc[:0].to_csv(index=False, lineterminator="\n").encode())
            file.write(_csv_rows(chunk))


def _csv_rows(table: pd.DataFrame) -> bytes:
    """Format rows. Where pyarrow is installed it formats floats, which is many times quicker."""
    if importlib.util.find_spec("pyarrow") is None or any(dtype.kind not in "fiu" for dtype in table.dtypes):
        return table.to_csv(index=False, header=False, lineterminator="\n").encode()
    import pyarrow.csv

    sink, options = pyarrow.BufferOutputStream(), pyarrow.csv.WriteOptions(include_header=False)
    pyarrow.csv.write_csv(pyarrow.Table.from_pandas(table, preserve_index=False), sink, options)
    return sink.getvalue().to_pybytes()


def _csv(path: FilePath, text: Collection[str], **options: Any) -> Any:
    return pd.read_csv(path, dtype=dict.fromkeys(text, str), index_col=False, low_memory=False, **options)


def _is_parquet(path: FilePath) -> bool:
    return Path(path).suffix.lower() in (".parquet", ".pq")


def _parquet() -> Any:
    try:
        return importlib.import_module("pyarrow.parquet")
    except ImportError:
        raise JaxfrkError("Parquet needs pyarrow. Install it with `pip install 'jaxfrk[parquet]'`.") from None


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
        raise JaxfrkError(f"Cannot read {path}: {error.strerror or error}.") from None
    except _UNREADABLE as error:
        remedy = "Copy it again." if _is_parquet(path) else "Save it as comma-separated UTF-8 with a header."
        raise JaxfrkError(f"Cannot read {path}: {str(error).strip().rstrip('.')}. {remedy}") from None
