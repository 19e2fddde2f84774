"""Points and polygons: GeoJSON, GeoPackage, GeoParquet and shapefiles."""

import io
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jaxfrk.errors import JaxfrkError, require
from jaxfrk.io.formats import choose_part
from jaxfrk.io.systems import DEGREES, stated_system


def read_layer(path: Path, part: str | None) -> pd.DataFrame:
    """Read the only layer, or the named one."""
    geopandas = require("geopandas", "geo")
    layer = geopandas.read_file(path, layer=choose_part(path, part, list(geopandas.list_layers(path).name), "layer"))
    if getattr(layer, "crs", None) and stated_system(layer.crs) is None:
        return layer.set_crs(None, allow_override=True)
    return layer


def as_layer(chunks: Iterable[pd.DataFrame], coords: Sequence[str], crs: str | None) -> Any:
    """Return a GeoDataFrame with the table's geometry, or else with points at its coordinates."""
    geopandas, table = require("geopandas", "geo"), pd.concat(chunks)
    if "geometry" not in table.columns:
        if len(coords) < 2:
            raise JaxfrkError("That format needs a geometry or two coordinates. Write CSV or Parquet.")
        table = table.assign(geometry=geopandas.points_from_xy(*(table[each] for each in coords[:3])))
    layer = geopandas.GeoDataFrame(table, geometry="geometry")
    return layer if stated_system(layer.crs) else layer.set_crs(crs, allow_override=True)


def write_geojson(layer: Any, path: Path) -> None:
    """Write a layer as RFC 7946 says: in longitude and latitude, and cut at the date line."""
    options = {}
    if layer.crs:
        try:
            layer, options = layer.to_crs(DEGREES), {"RFC7946": "YES", "COORDINATE_PRECISION": 15}
        except RuntimeError:
            raise JaxfrkError(
                f"GeoJSON is in longitude and latitude, to which {layer.crs.name!r} does not convert. Write .gpkg."
            ) from None
    # GDAL does not report every failed write, so it writes to memory.
    write_with_gdal(layer, content := io.BytesIO(), driver="GeoJSON", layer=path.stem, **options)
    path.write_bytes(content.getbuffer())


def write_with_gdal(table: Any, target: Path | io.BytesIO, **options: Any) -> None:
    """Write a GeoDataFrame with the `options` of its `to_file`, and raise an `OSError` if that fails."""
    try:
        with warnings.catch_warnings():  # only the command line writes, which has the process to itself
            warnings.filterwarnings("ignore", "'crs' was not provided")
            table.to_file(target, index=False, engine="pyogrio", **options)
    except RuntimeError as error:  # the parent of all pyogrio's errors
        raise OSError(str(error).rpartition("failed: ")[2]) from error
