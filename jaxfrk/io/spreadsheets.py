"""Excel workbooks."""

import contextlib
import io
import itertools
import re
import zipfile
from collections.abc import Collection, Iterable
from pathlib import Path

import pandas as pd

from jaxfrk.errors import JaxfrkError, require
from jaxfrk.io.cells import NO_TEXT, decimal_mark, tidy
from jaxfrk.io.formats import choose_part
from jaxfrk.io.headers import find_header

_HEAD_ROWS, _MOST_ROWS = 500, 2**20 - 1
_LONGEST_TEXT, _FIRST_YEAR = 2**15 - 1, 1900
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def read_sheet(path: Path, part: str | None, text: Collection[str]) -> pd.DataFrame:
    """Read the one sheet that holds anything, or the named one. Rows are labelled as Excel numbers them."""
    require("xlrd" if path.suffix.lower() == ".xls" else "openpyxl", "excel")
    sheets = pd.read_excel(path, sheet_name=None, header=None, dtype=object, keep_default_na=False, na_values=NO_TEXT)
    sheet = sheets[choose_part(path, part, [name for name, each in sheets.items() if each.size], "sheet")]
    head = sheet[:_HEAD_ROWS].fillna("").to_numpy().tolist()
    names, skipped = find_header([list(map(str, row)) for row in head])
    typed = (cell for cell in itertools.chain.from_iterable(head[skipped:]) if isinstance(cell, str))
    body = sheet.set_axis(pd.RangeIndex(1, len(sheet) + 1, name="row"))[skipped:]
    return tidy(body, names, decimal_mark(typed)[0], text)


def check_workbook(path: Path, name: str | None) -> None:
    """Raise if writing a sheet of this name would delete others. A copy of those would lack their charts."""
    if name is not None and not re.fullmatch(r"[^\\/*?:\[\]]{1,31}", name):
        raise JaxfrkError(f"Cannot write {path}: the name of a sheet has up to 31 characters, and none of \\/*?:[].")
    if not (path.is_file() and zipfile.is_zipfile(path)):
        return
    try:
        with contextlib.closing(require("openpyxl", "excel").load_workbook(path, read_only=True)) as book:
            sheets = book.sheetnames
    except (OSError, KeyError, ValueError, zipfile.BadZipFile):  # it is no workbook
        return
    if len(sheets) > 1 or name not in (None, *sheets):
        raise JaxfrkError(
            f"Cannot write {path}: its sheets {', '.join(map(repr, sheets))} would be lost. Use a new file."
        )


def write_sheet(chunks: Iterable[pd.DataFrame], path: Path, name: str | None) -> None:
    """Write one sheet, in which no text is a formula."""
    table = pd.concat(chunks)
    if len(table) > _MOST_ROWS:
        raise JaxfrkError(f"Excel takes {_MOST_ROWS:,} rows, and there are {len(table):,}. Write CSV or Parquet.")
    for column, cells in [("names", table.columns.to_series()), *table.items()]:
        texts = (cell for cell in cells.unique() if isinstance(cell, str)) if cells.dtype.kind == "O" else ()
        if wrong := next((text for text in texts if _CONTROL.search(text) or len(text) > _LONGEST_TEXT), None):
            raise JaxfrkError(
                f"Excel cannot hold {wrong[:40]!r} in column {column!r}: a cell takes no control character, and at most"
                f" {_LONGEST_TEXT:,} others. Write CSV or Parquet."
            )
    dates = (x for x, cells in table.items() if cells.dtype.kind == "M")
    as_text = [x for x in dates if getattr(table[x].dtype, "tz", None) or table[x].min().year < _FIRST_YEAR]
    with pd.ExcelWriter(content := io.BytesIO(), "openpyxl") as writer:
        table.astype(dict.fromkeys(as_text, str)).to_excel(writer, sheet_name=name or "Sheet1", index=False)
        for cell in itertools.chain.from_iterable(writer.book.active.iter_rows()):
            if cell.data_type in ("f", "e"):
                cell.data_type = "s"
    path.write_bytes(content.getbuffer())
