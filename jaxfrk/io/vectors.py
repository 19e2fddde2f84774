"""Points and polygons: GeoJSON, GeoPackage, GeoParquet and shapefiles."""

from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from jaxfrk.errors import JaxfrkError, require
from jaxfrk.io.formats import choose_part, format_of


def read_layer(path: Path, part: str | None) -> pd.DataFrame:
    """Read the only layer, or the named one."""
    geopandas = require("geopandas", "geo")
    return geopandas.read_file(path, layer=choose_part(path, part, list(geopandas.list_layers(path).name), "layer"))


def write_layer(chunks: Iterable[pd.DataFrame], path: Path, name: str, coords: list[str], crs: str | None) -> None:
    """Write the table's geometry, or else points at its coordinates."""
    geopandas, table = require("geopandas", "geo"), pd.concat(chunks)
    if "geometry" not in table.columns:
        if len(coords) < 2:
            raise JaxfrkError(f"A {path.suffix} file needs a geometry or two coordinates. Write CSV or Parquet.")
        table = table.assign(geometry=geopandas.points_from_xy(*(table[each] for each in coords)))
    layer = geopandas.GeoDataFrame(table, geometry="geometry")
    layer = layer if layer.crs or not crs else layer.set_crs(crs)
    if format_of(path) == "geoparquet":
        layer.to_parquet(path, index=False)
    elif path.suffix.lower() != ".gpkg" and layer.crs and not layer.crs.to_authority(min_confidence=100):
        layer.to_crs(4326).to_file(path, layer=name, index=False)  # GeoJSON can name no system that lacks a code
    else:
        layer.to_file(path, layer=name, index=False)
