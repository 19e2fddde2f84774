"""Finding the map axes of an xarray `Dataset`, and their reference system, by the CF conventions and by usual names."""

from typing import Any

from jaxfrk.errors import require
from jaxfrk.io.systems import DEGREES, in_units

# For each axis: its letter, its standard names, and the usual names of its variable.
_ON_THE_GRID = (
    ("X", ("projection_x_coordinate", "grid_longitude"), ("x", "easting", "rlon", "xc")),
    ("Y", ("projection_y_coordinate", "grid_latitude"), ("y", "northing", "rlat", "yc")),
)
_ON_THE_GLOBE = (("longitude", "east", ("lon", "longitude")), ("latitude", "north", ("lat", "latitude")))
_METRES = {"m": 1.0, "km": 1000.0} | {
    prefix + unit: length
    for prefix, length in (("", 1.0), ("kilo", 1000.0))
    for unit in ("meter", "meters", "metre", "metres")
}


def map_axes(grid: Any, dataset: Any) -> tuple[list[str] | None, str | None]:
    """Return the names of a grid's east and north coordinates, and their reference system. Either may be None.

    `dataset` is the `Dataset` that the grid was cut from, which may hold the description of the system.
    """
    globe = [_on_the_globe(grid, *axis) for axis in _ON_THE_GLOBE]
    own = [_on_the_grid(grid, *axis) for axis in _ON_THE_GRID]
    mapping = _mapping(grid, dataset)
    if not all(own) or own == globe or (all(globe) and not mapping):
        if not all(globe):
            return None, _system(mapping, None).to_string() if mapping else None
        if mapping and not (stated := _system(mapping, None)).is_derived and stated.is_geographic:
            return globe, stated.to_string()
        if not all(own) or own == globe:
            return globe, DEGREES if mapping or "degree" in str(grid[globe[0]].attrs.get("units")) else None
    units = str(grid[own[0]].attrs.get("units")).strip().lower()
    if not mapping:
        return own, DEGREES if units.startswith("degree") and units.endswith(("east", "_e")) else None
    crs = _system(mapping, metres := _METRES.get(units)).to_string()
    return own, crs if metres is None else in_units(crs, metres)


def describes_system(attributes: dict[str, Any]) -> bool:
    """Say whether a variable with these attributes only holds a coordinate reference system."""
    return bool({"crs_wkt", "spatial_ref", "grid_mapping_name"} & set(attributes))


def _on_the_grid(grid: Any, letter: str, standard: tuple[str, ...], names: tuple[str, ...]) -> str:
    attributes = {name: each.attrs for name, each in grid.coords.items() if each.ndim}
    marked = [name for name, own in attributes.items() if own.get("standard_name") in standard]
    marked += [name for name, own in attributes.items() if own.get("axis") == letter]
    return next(iter(marked + [name for name in attributes if str(name).lower() in names]), "")


def _on_the_globe(grid: Any, standard: str, direction: str, names: tuple[str, ...]) -> str:
    units = [f"degree{s}{ending}" for s in ("", "s") for ending in (f"_{direction}", f"_{direction[0]}", direction[0])]
    for name, each in grid.variables.items():
        stated = each.attrs.get("standard_name") == standard or str(each.attrs.get("units")).lower() in units
        if each.ndim and (stated or str(name).lower() in names):
            return name
    return ""


def _mapping(grid: Any, dataset: Any) -> dict[str, Any]:
    """Return the attributes of the mapping that the variables name, or else of the first."""
    named = [str((x.attrs | x.encoding).get("grid_mapping")).partition(":")[0] for x in grid.data_vars.values()]
    found = (dataset[name].attrs for name in [*named, *dataset.variables] if name in dataset.variables)
    return next((each for each in found if describes_system(each)), {})


def _system(mapping: dict[str, Any], metres: float | None) -> Any:
    """CF gives a false origin in the units of the axes, and pyproj takes it in metres."""
    origin = {name: mapping[name] * (metres or 1) for name in ("false_easting", "false_northing") if name in mapping}
    return require("pyproj", "raster").CRS.from_cf(mapping | origin)
