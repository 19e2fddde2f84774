"""Predictions as an xarray `Dataset`, and as a NetCDF file, by the CF conventions."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxfrk.errors import require
from jaxfrk.io.grids import arranged
from jaxfrk.io.systems import horizontal, system, unit_of

_NOT_IN_NETCDF = re.compile(r"^\W|[/\x00-\x1f\x7f]|\s$")


def to_dataset(table: pd.DataFrame, layers: Sequence[str], coords: Sequence[str], crs: str | None) -> Any:
    """Arrange rows as an xarray `Dataset` with CF attributes. Its axes are the `layers`, then `coords` in reverse."""
    xarray, dims = require("xarray", "raster"), [*layers, *reversed(coords)]
    axes, cells = arranged(table, layers, coords)
    units = table.attrs.get("units", {})
    variables = {x: (dims, cells(table[x]), described(x, units.get(x))) for x in table.columns if x not in dims}
    dataset = xarray.Dataset(variables, dict(zip(dims, axes, strict=True)), {"Conventions": "CF-1.8"})
    for name, axis in zip(dims, axes, strict=True):
        dated = axis.dtype.kind == "M" or hasattr(axis[0], "calendar")
        dataset[name].attrs |= {"long_name": name} | ({"standard_name": "time", "axis": "T"} if dated else {})
        dataset[name].encoding |= {"_FillValue": None} | _cf_type(axis, dated)
    for name, axis in zip(coords, "XY" if len(coords) > 1 else "", strict=False):
        dataset[name].attrs["axis"] = axis
    return with_system(dataset, coords, crs)


def described(name: str, unit: str | None) -> dict[str, str]:
    """Return the CF attributes of a variable."""
    return {"long_name": name} | ({"units": unit} if unit else {})


def with_system(dataset: Any, coords: Sequence[str], crs: str | None) -> Any:
    """Return a `Dataset` that states the reference system of its coordinates, of which the east comes first."""
    if crs is None or len(coords) < 2:
        return dataset
    dataset = dataset.copy()
    for name, axis in zip(coords, "XY", strict=False):
        dataset[name].attrs |= next((each for each in horizontal(crs).cs_to_cf() if each.get("axis") == axis), {})
        dataset[name].attrs |= {"units": "km"} if unit_of(crs) == 1000 else {}
    holder = "crs_" if "crs" in dataset.variables else "crs"
    for name in dataset.data_vars:
        dataset[name].encoding["grid_mapping"] = holder
    mapping = system(crs).to_cf()
    origin = {name: mapping[name] / 1000 for name in ("false_easting", "false_northing") if name in mapping}
    return dataset.assign_coords({holder: ((), np.int32(0), mapping | origin if unit_of(crs) == 1000 else mapping)})


def _cf_type(axis: np.ndarray, dated: bool) -> dict[str, str]:
    """Return the encoding that keeps an axis within the types of CF-1.8, which has no 64-bit or unsigned integers."""
    if dated or axis.dtype.kind in "ium":
        return {"dtype": "int32" if axis.dtype.kind in "iu" and np.abs(axis).max() < 2**31 else "float64"}
    return {}


def write_netcdf(dataset: Any, path: Path) -> None:
    """Write a `Dataset`. A name that NetCDF forbids is respelt, and kept as the `long_name`."""
    require("netCDF4", "raster")
    respelt = dict[str, str]()
    for name in filter(_NOT_IN_NETCDF.search, dataset.variables):
        respelt[name] = _NOT_IN_NETCDF.sub("_", name)
        while [*dataset.variables, *respelt.values()].count(respelt[name]) > 1:
            respelt[name] += "_"
    try:
        dataset.rename(respelt).to_netcdf(path, engine="netcdf4")
    except RuntimeError as error:  # which is all that HDF5 says of a full disk
        raise OSError(f"{error}. Check that the disk has room") from error
