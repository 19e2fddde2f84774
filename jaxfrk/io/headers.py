"""What stands above a table's data: titles, the names of the columns, their units, or the header of a GeoEAS file."""

import collections
import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxfrk.io.cells import as_limit, holds_numbers, is_number, means_missing

_MOST_UNIT_ROWS = 3  # as data loggers write them
_PURE_NUMBER = re.compile(r"1|1e-0?\d+|0\.0*1", re.IGNORECASE)  # as a unit, by the CF conventions


class Header(NamedTuple):
    """The `names` of the columns, which are empty where a file gives none, and the number of `rows` above the data."""

    names: list[str]
    rows: int


def find_header(rows: Sequence[Sequence[str]]) -> Header:
    """Find the header among the first rows of a table, given as text."""
    number = _first_full_row(rows)
    cells, below = list(rows[number]), rows[number + 1 :]
    numeric = [
        holds_numbers(row[k] for row in below[_MOST_UNIT_ROWS:] or below[-1:] if k < len(row))
        for k in range(len(cells))
    ]
    over_numbers = [cell for cell, is_numeric in zip(cells, numeric, strict=True) if is_numeric]
    counted = [cell.strip() for cell in cells if cell.strip()] == list(map(str, range(len(over_numbers))))  # by pandas
    if any(map(is_number, over_numbers)) and not any(map(_is_word, over_numbers)) and not counted:
        return Header(_names_in_comment(rows[:number], len(cells)), number)
    units = 0
    while units < min(_MOST_UNIT_ROWS, len(below) - 1) and _holds_units(below[units], numeric):
        units += 1
    return Header(cells, number + 1 + units)


def geoeas_header(lines: Sequence[str]) -> Header | None:
    """Read the header of a GeoEAS or GSLIB file: a title, the number of columns, and a line that names each."""
    words = [line.replace(",", " ").split() for line in lines]
    if len(lines) < 4 or not (
        words[1] and words[1][0].isdecimal() and 0 < (width := int(words[1][0])) < len(lines) - 2
    ):
        return None
    names, first = [line.strip() for line in lines[2 : 2 + width]], words[2 + width]
    if len(first) != width or any(map(_is_word, first)) or not all(any(map(_is_word, x)) for x in words[2 : 2 + width]):
        return None
    if len(words[1]) == width and all(len(each) == width for each in words[2 : 2 + width]) and width > 1:
        return None  # an ordinary table, whose first cell happens to be its width
    short = [re.split(r"\s{2,}|\t", name)[0] for name in names]  # a unit or a remark may follow
    return Header(short if len(set(short)) == width else names, 2 + width)


def _first_full_row(rows: Sequence[Sequence[str]]) -> int:
    """Return the first row that fills every column in use, where the first column may be an unnamed index."""
    filled = [{place for place, cell in enumerate(row) if cell.strip()} for row in rows]
    body = [places for places in filled if places]
    counts = collections.Counter(place for places in body[len(body) // 2 :] for place in places)
    used = {place for place, count in counts.items() if count > len(body) / 8}
    fallback = None
    for needed in (used - {0} if len(used) > 2 else used, used and {min(used), max(used)} - {0}):
        for number, (row, places) in enumerate(zip(rows, filled, strict=True)):
            if places and needed <= places and row[0].strip() != "#":
                if sum(map(is_number, row)) < len(places) / 2:
                    return number
                fallback = number if fallback is None else fallback
                break
    # No row of words is full. What is not a title then holds numbers, or names some of the columns.
    above = (k for k in range(fallback or 0) if len(filled[k]) > 1 and filled[k] <= used and rows[k][0][:1] != "#")
    return next(above, next((k for k, places in enumerate(filled) if places), 0) if fallback is None else fallback)


def _names_in_comment(above: Sequence[Sequence[str]], width: int) -> list[str]:
    """Return the names in a line such as `# x y z`, as NumPy writes it, if one stands just above the data."""
    words = [cell for cell in above[-1] if cell.strip()] if above else []
    return words[1:] if words[:1] == ["#"] and len(words) == width + 1 else [""] * width


def _holds_units(row: Sequence[str], numeric: Sequence[bool | None]) -> bool:
    """Say whether a row has words, and no number, in the columns that hold numbers further down."""
    cells = [cell.strip() for cell, is_numeric in zip(row, numeric, strict=False) if is_numeric]
    measured = [cell for cell in cells if not (_is_word(cell) or means_missing(cell) or _PURE_NUMBER.fullmatch(cell))]
    return not measured and sum(map(_is_word, cells)) > sum(map(is_number, cells)) / 2


def _is_word(cell: str) -> bool:
    return not (is_number(cell) or means_missing(cell) or as_limit(cell))
