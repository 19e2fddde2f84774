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


def format_of(path: Path) -> str:
    """Return one of the keys above, or "text", which may be compressed."""
    if path.name.lower().endswith(".shp.zip"):
        return "vector"
    return next((name for name, endings in _ENDINGS.items() if path.suffix.lower() in endings.split()), "text")


def choose_part(path: Path, part: str | None, names: Sequence[str], noun: str) -> str:
    """Return the part that was named, or else the only one."""
    if part in names or (part is None and len(names) == 1):
        return part or names[0]
    if not names:
        raise ValueError("it is empty")
    listed = ", ".join(map(repr, names))
    raise JaxfrkError(f"{path} has the {noun}s {listed}. Name one after a #, as in '{path}#{names[0]}'.")
