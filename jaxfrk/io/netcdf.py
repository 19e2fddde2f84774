"""Reading NetCDF by the CF conventions."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxfrk.errors import require
from jaxfrk.io.formats import choose_part
from jaxfrk.io.grids import as_grid, check_cells
from jaxfrk.io.netcdf_groups import open_group
from jaxfrk.io.systems import DEGREES, in_units

# For each axis: its letter, its standard names, and the usual names of its variable.
_ON_THE_GRID = (
    ("X", ("projection_x_coordinate", "grid_longitude"), ("x", "easting", "rlon", "xc")),
    ("Y", ("projection_y_coordinate", "grid_latitude"), ("y", "northing", "rlat", "yc")),
)
_ON_THE_GLOBE = (("longitude", "east", ("lon", "longitude")), ("latitude", "north", ("lat", "latitude")))
_LONG_STEPS = re.compile(r"(?:common_|calendar_)?(month|year)s? +since +(.+)", re.IGNORECASE)
_METRES = {"m": 1.0, "km": 1000.0} | {
    prefix + unit: length
    for prefix, length in (("", 1.0), ("kilo", 1000.0))
    for unit in ("meter", "meters", "metre", "metres")
}


def read_netcdf(path: Path, part: str | None) -> pd.DataFrame:
    """Return each cell's coordinates and variables. `part` names a group, or a variable whose grid is wanted."""
    with open_group(path, part) as (raw, part):
        dataset = require("xarray", "raster").decode_cf(_in_days(raw), decode_coords="all", decode_timedelta=False)
        variables = {name: each for name, each in dataset.data_vars.items() if each.ndim}
        largest = max((set(each.dims) for each in variables.values()), key=len, default=set())
        if part is not None or not all(set(each.dims) <= largest for each in variables.values()) or not largest:
            largest = set(variables[choose_part(path, part, list(variables), "variable")].dims)
        chosen = dataset[[name for name, each in variables.items() if set(each.dims) <= largest]]
        chosen = chosen.drop_dims(set(chosen.dims) - largest)
        check_cells(math.prod(chosen.sizes.values()), f"Crop or resample {path}.")
        for name, each in list(chosen.variables.items()):
            if each.ndim and name not in chosen.dims and each.dtype.kind in "fiu":
                gaps = _gaps(raw.variables[name], each)
                chosen[name] = each.copy(data=np.where(gaps, np.nan, each.values)) if gaps.any() else each
        coords, crs = _place(chosen, dataset)
        across = {dim for name in coords or () for dim in chosen[name].dims}
        layers = [dim for dim, size in chosen.sizes.items() if coords and size > 1 and dim not in across]
        unused = [name for name, each in chosen.coords.items() if not (each.ndim or _is_time(each))]
        return as_grid(chosen.drop_vars(unused).to_dataframe().reset_index(), coords, crs, layers)


def _in_days(raw: Any) -> Any:
    """Rewrite times in "months since" or "years since" an origin, which xarray refuses, as days since then.

    Whole numbers step through the calendar, and a fraction is that part of the month or the year that follows.
    """
    cftime, raw = require("cftime", "raster"), raw.copy()
    for name, variable in list(raw.variables.items()):
        if not (match := _LONG_STEPS.fullmatch(str(variable.attrs.get("units")).strip())):
            continue
        months, origin = 1 if match[1].lower() == "month" else 12, match[2]
        origin += "-01" * (2 - origin.count("-")) if re.fullmatch(r"\d+(-\d+)?", origin) else ""
        calendar = {"360": "360_day", "365": "365_day"}.get(own := str(variable.attrs.get("calendar", "standard")), own)
        calendar = (
            "proleptic_gregorian"
            if calendar in ("standard", "gregorian") and int(origin.split("-")[0]) == 0
            else calendar
        )
        first = cftime.num2date(0, units := f"days since {origin}", calendar)

        def days(step: float, first: Any = first, months: int = months) -> float:
            year, month = divmod(12 * first.year + first.month - 1 + months * int(step), 12)
            start = first.replace(year=year, month=month + 1, day=1)
            return (start.replace(day=min(first.day, start.daysinmonth)) - first).total_seconds() / 86_400

        values = require("xarray", "raster").decode_cf(raw[[name]], decode_times=False)[name].values.astype(float)
        known = np.isfinite(values)
        steps = np.unique(np.r_[np.floor(values[known]), np.floor(values[known]) + 1])
        values[known] = np.interp(values[known], steps, list(map(days, steps))) if known.any() else []
        kept = {key: value for key, value in variable.attrs.items() if key in ("axis", "standard_name", "long_name")}
        raw = raw.drop_vars(variable.attrs.get("bounds", []), errors="ignore")
        raw[name] = variable.dims, values, kept | {"units": units, "calendar": calendar}
    return raw


def _is_time(variable: Any) -> bool:
    return variable.dtype.kind == "M" or "calendar" in variable.encoding


def _gaps(raw: Any, decoded: Any) -> np.ndarray:
    """Mark what xarray leaves in: cells that were never written, and values outside the valid range."""
    stored, attributes = raw.values, raw.attrs
    gaps = np.zeros(stored.shape, bool)
    if "_FillValue" not in attributes and stored.dtype.itemsize > 1:
        gaps = stored == require("netCDF4", "raster").default_fillvals[stored.dtype.str[1:]]
    limits = attributes.get("valid_range", [attributes.get("valid_min"), attributes.get("valid_max")])
    for limit, beyond in zip(map(np.asarray, np.ravel(limits)), (np.less, np.greater), strict=False):
        # Limits are those of the packed numbers. Some writers give them unpacked, which their type shows.
        if limit.dtype.kind == "f" and stored.dtype.kind != "f":
            gaps |= beyond(decoded.values, limit)
        elif limit.dtype.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true":
            gaps |= beyond(*(x.astype(f"u{stored.dtype.itemsize}") for x in (stored, limit)))
        elif limit.dtype.kind in "fiu":
            gaps |= beyond(stored, limit.astype(stored.dtype) if stored.dtype.kind == "f" else limit)
    return gaps


def _place(grid: Any, dataset: Any) -> tuple[list[str] | None, str | None]:
    """Return the names of the two coordinates, and the system that they are in."""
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
    named = [str(each.encoding.get("grid_mapping")).partition(":")[0] for each in grid.data_vars.values()]
    found = (dataset[name].attrs for name in [*named, *dataset.variables] if name in dataset.variables)
    return next((each for each in found if {"crs_wkt", "spatial_ref", "grid_mapping_name"} & set(each)), {})


def _system(mapping: dict[str, Any], metres: float | None) -> Any:
    """CF gives a false origin in the units of the axes, and pyproj takes it in metres."""
    origin = {name: mapping[name] * (metres or 1) for name in ("false_easting", "false_northing") if name in mapping}
    return require("pyproj", "raster").CRS.from_cf(mapping | origin)
