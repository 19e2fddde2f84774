"""CSV and TSV files, in whatever encoding and dialect they were saved."""

import codecs
import collections
import csv
import io
import itertools
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from pandas.io.common import get_handle

from jaxfrk.errors import JaxfrkError
from jaxfrk.io.cells import NO_TEXT, decimal_mark, holds_numbers, tidy
from jaxfrk.io.formats import inner_ending
from jaxfrk.io.headers import find_header, geoeas_header

_HEAD_BYTES, _HEAD_ROWS = 2**18, 500
_SEPARATORS = "\t;|, "  # in order of preference, since commas and spaces also occur within cells
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_OR_WINDOWS = "jaxfrk.cp1252"
_COMMON_GAPS = ["NA", "N/A", "n/a", "NULL", "null", "None"]  # among numbers, which pandas then reads at full speed


class _Dialect(NamedTuple):
    encoding: str
    separator: str
    mark: str | None
    names: list[str]
    skipped: int  # rows, the header included
    numeric: list[bool | None]  # what the first rows say of each column


def read_delimited(path: Path, text: Collection[str], rows: int | None) -> Iterator[pd.DataFrame]:
    """Yield all rows at once, or this many at a time, labelled by their lines."""
    codecs.register_error(_OR_WINDOWS, _as_windows)
    piped = None if path.is_file() else path.read_bytes()
    with get_handle(path if piped is None else io.BytesIO(piped), "rb", compression="infer", is_text=False) as opened:
        dialect = _sniff(opened.handle.read(_HEAD_BYTES), path)
    spaced, verbatim = dialect.separator == " ", dialect.mark == ","
    text = {
        *text,
        *(
            name.strip()
            for name, numeric in zip(dialect.names, dialect.numeric, strict=True)
            if numeric is False and rows
        ),
    }
    with pd.read_csv(
        path if piped is None else io.BytesIO(piped),
        sep=r"\s+" if spaced else dialect.separator,
        encoding=dialect.encoding,
        encoding_errors=_OR_WINDOWS,
        names=range(len(dialect.names) + 1),  # one more, to catch the rows that are too long
        skiprows=dialect.skipped,
        dtype={place: object for place, name in enumerate(dialect.names) if verbatim or name.strip() in text},
        keep_default_na=False,
        na_values={
            place: NO_TEXT + _COMMON_GAPS * bool(numeric) for place, numeric in enumerate([*dialect.numeric, 0])
        },
        index_col=False,
        skipinitialspace=True,
        skip_blank_lines=False,
        low_memory=False,
        chunksize=rows or 2**62,
    ) as chunks:
        line = dialect.skipped + 1
        for chunk in chunks:
            chunk.index = pd.RangeIndex(line, line := line + len(chunk), name="line")
            if (beyond := chunk.iloc[:, -1].dropna().astype(str).str.strip() != "").any():
                raise ValueError(f"line {beyond.idxmax()} has more cells than the header")
            yield tidy(chunk.iloc[:, :-1], dialect.names, dialect.mark, text)


def _sniff(head: bytes, path: Path) -> _Dialect:
    encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and (zeros := head[:200].count(0)) > len(head[:200]) / 3:
        encoding = "utf-16-le" if head[1:200:2].count(0) > zeros / 2 else "utf-16-be"
    content = codecs.getincrementaldecoder(encoding)(_OR_WINDOWS).decode(head)
    if not content.strip() or "\0" in content:
        raise ValueError("it is not text" if content.strip() else "it is empty")
    lines = list(itertools.islice(io.StringIO(content, newline=None), _HEAD_ROWS + 1))
    lines = lines[:-1] if len(head) == _HEAD_BYTES and len(lines) > 1 else lines
    if geoeas := geoeas_header(lines):
        separator = "," if "," in lines[geoeas.rows] else " "
        return _Dialect(encoding, separator, ".", geoeas.names, geoeas.rows, [True] * len(geoeas.names))
    tables = {each: list(csv.reader(lines, delimiter=each, skipinitialspace=True)) for each in _SEPARATORS}
    separator = next((each for each, rows in tables.items() if _is_regular(rows)), ",")
    rows = tables[separator]
    names, skipped = find_header(rows)
    mark, doubtful = decimal_mark(itertools.chain.from_iterable(body := rows[skipped:]))
    if mark is None and doubtful and separator == ";":
        raise JaxfrkError(
            f"In {path}, {doubtful!r} is ambiguous: its mark may be decimal, or stand between thousands. Save the"
            " numbers without separators of thousands, or with commas between the columns."
        )
    for line, row in enumerate(body, skipped + 1):  # they may end in empty cells that the header lacks
        if any(map(str.strip, row[len(names) :])):
            raise ValueError(f"line {line} has more cells than the header")
    if not any(names) and inner_ending(path) == ".xyz":
        names[:3] = "xyz"[: len(names)]
    width = max(map(len, [names, *body]))
    numeric = [holds_numbers(row[place] for row in body if place < len(row)) for place in range(width)]
    return _Dialect(encoding, separator, mark, names + [""] * (width - len(names)), skipped, numeric)


def _is_regular(rows: list[list[str]]) -> bool:
    """Say whether most rows have one number of cells, above one."""
    lengths = collections.Counter(len(row) for row in rows if row)
    length, count = max(lengths.items(), key=lambda item: item[::-1])
    return length > 1 and count >= lengths.total() / 2


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """Read bytes that are not UTF-8 as the Western code page."""
    if not isinstance(error, UnicodeDecodeError) or error.encoding != "utf-8":
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end
