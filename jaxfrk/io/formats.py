"""The kinds of file, by the endings of their names."""

from pathlib import Path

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
