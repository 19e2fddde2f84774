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
    variables = {name: (dims, cells(table[name]), {"long_name": name}) for name in table.columns if name not in dims}
    dataset = xarray.Dataset(variables, dict(zip(dims, axes, strict=True)), {"Conventions": "CF-1.8"})
    for name, axis in zip(dims, axes, strict=True):
        dated = axis.dtype.kind == "M" or hasattr(axis[0], "calendar")
        dataset[name].attrs |= {"long_name": name} | ({"standard_name": "time", "axis": "T"} if dated else {})
        dataset[name].encoding |= {"_FillValue": None} | _cf_type(axis, dated)
    for name, axis in zip(coords, "XY" if len(coords) > 1 else "", strict=False):
        dataset[name].attrs["axis"] = axis
    if crs is None or len(coords) < 2:
        return dataset
    for name, axis in zip(coords, "XY", strict=False):
        dataset[name].attrs |= next((each for each in horizontal(crs).cs_to_cf() if each.get("axis") == axis), {})
        dataset[name].attrs |= {"units": "km"} if unit_of(crs) == 1000 else {}
    holder = "crs_" if "crs" in dataset.variables else "crs"
    for name in variables:
        dataset[name].encoding["grid_mapping"] = holder
    mapping = system(crs).to_cf()
    origin = {name: mapping[name] / 1000 for name in ("false_easting", "false_northing") if name in mapping}
    return dataset.assign_coords({holder: ((), np.int32(0), mapping | origin if unit_of(crs) == 1000 else mapping)})


def _cf_type(axis: np.ndarray, dated: bool) -> dict[str, str]:
    """Return the encoding that keeps an axis within the types of CF-1.8, which has no 64-bit or unsigned integers."""
    if dated or axis.dtype.kind in "ium":
        return {"dtype": "int32" if axis.dtype.kind in "iu" and np.abs(axis).max() < 2**31 else "float64"}
    return {}


def write_netcdf(
    table: pd.DataFrame, path: Path, layers: Sequence[str], coords: Sequence[str], crs: str | None
) -> None:
    """Write what `to_dataset` returns. A name that NetCDF forbids is respelt, and kept as the `long_name`."""
    require("netCDF4", "raster")
    dataset, respelt = to_dataset(table, layers, coords, crs), dict[str, str]()
    for name in filter(_NOT_IN_NETCDF.search, dataset.variables):
        respelt[name] = _NOT_IN_NETCDF.sub("_", name)
        while [*dataset.variables, *respelt.values()].count(respelt[name]) > 1:
            respelt[name] += "_"
    try:
        dataset.rename(respelt).to_netcdf(path, engine="netcdf4")
    except RuntimeError as error:  # which is all that HDF5 says of a full disk
        raise OSError(f"{error}. Check that the disk has room") from error
