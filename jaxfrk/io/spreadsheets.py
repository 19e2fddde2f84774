"""Excel workbooks."""

import itertools
from collections.abc import Collection, Iterable
from pathlib import Path

import pandas as pd

from jaxfrk.errors import JaxfrkError, require
from jaxfrk.io.cells import NO_TEXT, decimal_mark, header_row, tidy
from jaxfrk.io.formats import choose_part

_HEAD_ROWS, _MOST_ROWS = 500, 2**20 - 1


def read_sheet(path: Path, part: str | None, text: Collection[str]) -> pd.DataFrame:
    """Read the one sheet that holds anything, or the named one. Rows are labelled as Excel numbers them."""
    require("xlrd" if path.suffix.lower() == ".xls" else "openpyxl", "excel")
    sheets = pd.read_excel(path, sheet_name=None, header=None, dtype=object, keep_default_na=False, na_values=NO_TEXT)
    sheet = sheets[choose_part(path, part, [name for name, each in sheets.items() if each.size], "sheet")]
    head = sheet[:_HEAD_ROWS].fillna("").to_numpy().tolist()
    header = header_row([list(map(str, row)) for row in head])
    typed = (cell for cell in itertools.chain.from_iterable(head[header + 1 :]) if isinstance(cell, str))
    body = sheet.set_axis(pd.RangeIndex(1, len(sheet) + 1, name="row"))[header + 1 :]
    return tidy(body, list(map(str, head[header])), decimal_mark(typed)[0], text)


def write_sheet(chunks: Iterable[pd.DataFrame], path: Path) -> None:
    """Write one sheet, in which no text is a formula."""
    require("openpyxl", "excel")
    table = pd.concat(chunks)
    if len(table) > _MOST_ROWS:
        raise JaxfrkError(f"Excel takes {_MOST_ROWS:,} rows, and there are {len(table):,}. Write CSV or Parquet.")
    zoned = table.select_dtypes("datetimetz")
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        table.astype(dict.fromkeys(zoned, str)).to_excel(writer, index=False)
        for cell in itertools.chain.from_iterable(writer.book.active.iter_rows()):
            if cell.data_type in ("f", "e"):
                cell.data_type = "s"
