"""CSV files in and out. A name that ends in .gz, .bz2, .xz or .zip is compressed."""

import lzma
import warnings
import zipfile
import zlib
from collections.abc import Collection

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
    """Read a file with a header. Its index numbers the rows from 1; the columns in `text` are never parsed."""
    try:
        with warnings.catch_warnings():
            # Rows longer than the header would otherwise be cut short.
            warnings.simplefilter("error", pd.errors.ParserWarning)
            table = pd.read_csv(path, dtype=dict.fromkeys(text, str), index_col=False, low_memory=False)
    except OSError as error:
        raise JaxfrkError(f"Cannot read {path}: {error.strerror or error}.") from None
    except _UNREADABLE as error:
        cause = str(error).strip().rstrip(".")
        raise JaxfrkError(f"Cannot read {path}: {cause}. Save it as comma-separated UTF-8 with a header.") from None
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="data row"))


def write_table(table: pd.DataFrame, path: FilePath) -> None:
    """Write a table without its index, and with every digit."""
    with replacing(path) as temporary:
        table.to_csv(temporary, index=False)
