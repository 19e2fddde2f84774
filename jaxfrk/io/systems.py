"""Coordinate reference systems, their units, and the names that people give their axes."""

import functools
import re
from collections.abc import Sequence
from typing import Any

from jaxfrk.errors import JaxfrkError, require

_WORD = r"(?:^|[\W_]|decimal|utm)(?:{})(?:$|[\W_\d]|coord|deg)"
LONGITUDE = re.compile("^lon|^lng|" + _WORD.format("lon|long|lng|longitude"), re.IGNORECASE)
LATITUDE = re.compile("^lat|" + _WORD.format("lat|latitude"), re.IGNORECASE)
_EAST = re.compile(f"{LONGITUDE.pattern}|" + _WORD.format("x|e|east|easting"), re.IGNORECASE)
_NORTH = re.compile(f"{LATITUDE.pattern}|" + _WORD.format("y|n|north|northing"), re.IGNORECASE)
_UNDEFINED = re.compile(r"(gcs_)?undefined[ _](geographic|cartesian|srs)", re.IGNORECASE)
_UNNAMED = re.compile("unknown|unnamed|undefined|arbitrary", re.IGNORECASE)
DEGREES = "EPSG:4326"


def is_north_first(coords: Sequence[str]) -> bool:
    """Say whether the names are in the order of (lat, lon) or (y, x)."""
    return len(coords) > 1 and bool(_NORTH.search(coords[0]) and _EAST.search(coords[1]))


def east_first(coords: Sequence[str]) -> tuple[str, ...]:
    """Return the names in the order of a map's axes."""
    return (coords[1], coords[0], *coords[2:]) if is_north_first(coords) else tuple(coords)


@functools.lru_cache(maxsize=32)
def system(name: str) -> Any:
    """Return pyproj's object for a name such as "EPSG:28992"."""
    pyproj = require("pyproj", "geo")
    try:
        return pyproj.CRS(name)
    except pyproj.exceptions.CRSError:
        raise JaxfrkError(f"{name!r} is no coordinate reference system. Give a code such as 'EPSG:4326'.") from None


def stated_system(crs: Any) -> Any:
    """Return a file's pyproj system, or None if it only stands for "undefined", as a GeoPackage's 0 and −1 do."""
    return None if not crs or _UNDEFINED.match(crs.name) or (crs.is_engineering and _UNNAMED.match(crs.name)) else crs


def horizontal(name: str) -> Any:
    """Return pyproj's object for a system, without any height."""
    found = system(name)
    found = found.sub_crs_list[0] if found.is_compound else found
    return found.to_2d() if len(found.axis_info) > 2 else found


def unit_of(name: str) -> float:
    """Return the metres in the unit of a projected system, and 1 for any other."""
    return system(name).axis_info[0].unit_conversion_factor if system(name).is_projected else 1.0


def in_units(name: str, metres: float) -> str:
    """Return the same projection, with axes whose unit is this long."""
    if not system(name).is_projected or metres == unit_of(name):
        return name
    described = system(name).to_json_dict()
    projected = described.get("source_crs") or described.get("components", [described])[0]
    unit = {
        "type": "LinearUnit",
        "name": "kilometre" if metres == 1000 else f"{metres:g} m",
        "conversion_factor": metres,
    }
    for axis in projected["coordinate_system"]["axis"]:
        axis["unit"] = "metre" if metres == 1 else unit
    projected.pop("id", None)
    projected["name"] = projected["name"].removesuffix(" (km)") + " (km)" * (metres == 1000)
    return require("pyproj", "geo").CRS.from_json_dict(described).to_string()


def are_equivalent(first: str, second: str) -> bool:
    """Say whether two names mean one system on the map, whatever the order of its axes and any height."""
    return first == second or horizontal(first).equals(horizontal(second), ignore_axis_order=True)
