"""What the name of a file says: its kind, and any sheet or layer, as in `layout.xlsx#2020`."""

from collections.abc import Sequence
from pathlib import Path

from jaxfrk.errors import JaxfrkError

_ENDINGS = {
    "parquet": ".parquet .pq",
    "geoparquet": ".geoparquet",
    "sheet": ".xlsx .xlsm .xls",
    "vector": ".geojson .json .gpkg .shp",
    "netcdf": ".nc .nc4 .cdf",
    "geotiff": ".tif .tiff",
}
_COMPRESSED = ".gz", ".bz2", ".xz", ".zip", ".tar"
_PLAIN_TEXT = ".csv", ".tsv", ".txt", ".dat", ""
_READ_ONLY = {".shp": ".gpkg", ".xls": ".xlsx", ".xlsm": ".xlsx", ".asc": ".tif"}  # with what to write in their place


def format_of(path: Path) -> str:
    """Return one of the keys above, or "text", which may be compressed."""
    if path.name.lower().endswith(".shp.zip"):
        return "vector"
    return next((name for name, endings in _ENDINGS.items() if path.suffix.lower() in endings.split()), "text")


def inner_ending(path: Path) -> str:
    """Return the ending of a name in lower case, under any ending of compression: ".csv" for `a.CSV.gz`."""
    while path.suffix.lower() in _COMPRESSED:
        path = path.with_suffix("")
    return path.suffix.lower()


def format_to_write(path: Path) -> str:
    """Return the format that the name of an output asks for, or raise if it is not one that can be written."""
    kind, ending = format_of(path), inner_ending(path)
    if ending in _READ_ONLY:
        raise JaxfrkError(f"Cannot write {path} in that format. Use {_READ_ONLY[ending]}.")
    if kind == "text" and ending not in _PLAIN_TEXT:
        raise JaxfrkError(
            f"Cannot write {path} in that format. End its name with .csv, .tsv, .xlsx, .parquet, .geoparquet, .gpkg,"
            " .geojson, .nc or .tif. Only text can be compressed, as in .csv.gz."
        )
    return kind


def choose_part(path: Path, part: str | None, names: Sequence[str], noun: str) -> str:
    """Return the part that was named, or else the only one."""
    if part in names or (part is None and len(names) == 1):
        return part or names[0]
    if not names:
        raise ValueError("it is empty")
    listed = ", ".join(map(repr, names))
    raise JaxfrkError(f"{path} has the {noun}s {listed}. Name one after a #, as in '{path}#{names[0]}'.")
