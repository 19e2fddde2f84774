"""Grids, as tables with a row for each cell: GeoTIFF, and xarray with its NetCDF."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxfrk.errors import JaxfrkError, require
from jaxfrk.io.systems import in_units, system, unit_of

MOST_CELLS = 20_000_000
_SPARSEST = 50  # cells of a grid for each row that is given


def read_geotiff(path: Path) -> pd.DataFrame:
    """Return the centre of each pixel and its bands, which are NaN in the gaps."""
    with require("rasterio", "raster").open(path, driver="GTiff") as source:
        check_cells(source.width * source.height, f"Crop or resample {path}.")
        bands = source.read(masked=True).astype(float).filled(np.nan).reshape(source.count, -1)
        bands = bands * np.array(source.scales)[:, None] + np.array(source.offsets)[:, None]
        rows, columns = np.indices(source.shape).reshape(2, -1) + 0.5
        (a, b, c, d, e, f), crs = source.transform[:6], source.crs
        names = [name or ("value" if len(bands) == 1 else f"band{k}") for k, name in enumerate(source.descriptions, 1)]
    coords = ("lon", "lat") if crs and crs.is_geographic else ("x", "y")
    places = a * columns + b * rows + c, d * columns + e * rows + f
    table = pd.DataFrame(np.column_stack([*places, *bands]), columns=[*coords, *names])
    return as_grid(table, coords, crs.to_string() if crs else None)


def to_dataset(table: pd.DataFrame, layers: Sequence[str], coords: Sequence[str], crs: str | None) -> Any:
    """Arrange rows as an xarray `Dataset` with CF attributes. Its axes are the `layers`, then `coords` in reverse."""
    xarray, dims = require("xarray", "raster"), [*layers, *reversed(coords)]
    axes, cells = _arranged(table, layers, coords)
    variables = {name: (dims, cells(table[name])) for name in table.columns if name not in dims}
    dataset = xarray.Dataset(variables, dict(zip(dims, axes, strict=True)), {"Conventions": "CF-1.8"})
    for name, axis in zip(coords, "XY" if len(coords) == 2 else "", strict=False):
        dataset[name].attrs["axis"] = axis
    if crs is None or len(coords) != 2:
        return dataset
    for name, axis in zip(coords, "XY", strict=True):
        dataset[name].attrs |= next((each for each in system(crs).cs_to_cf() if each.get("axis") == axis), {})
        dataset[name].attrs |= {"units": "km"} if unit_of(crs) == 1000 else {}
    for name in variables:
        dataset[name].encoding["grid_mapping"] = "crs"
    mapping = system(crs).to_cf()
    origin = {name: mapping[name] / 1000 for name in ("false_easting", "false_northing") if name in mapping}
    return dataset.assign_coords(crs=((), 0, mapping | origin if unit_of(crs) == 1000 else mapping))


def write_netcdf(
    table: pd.DataFrame, path: Path, layers: Sequence[str], coords: Sequence[str], crs: str | None
) -> None:
    """Write what `to_dataset` returns."""
    require("netCDF4", "raster")
    dataset = to_dataset(table, layers, coords, crs)
    dataset.to_netcdf(path, engine="netcdf4", encoding={name: {"_FillValue": None} for name in coords})


def write_geotiff(
    table: pd.DataFrame, path: Path, layers: Sequence[str], coords: Sequence[str], crs: str | None
) -> None:
    """Write one band for each column, and for each time or group, with north up."""
    rasterio = require("rasterio", "raster")
    if len(coords) != 2:
        raise JaxfrkError(f"A GeoTIFF needs two coordinates, and there are {len(coords)}. Write NetCDF.")
    (*others, y, x), cells = _arranged(table, layers, coords)
    if min(len(x), len(y)) < 2 or any(np.ptp(np.diff(axis)) > 1e-3 * np.diff(axis).min() for axis in (x, y)):
        raise JaxfrkError("A GeoTIFF needs evenly spaced cells, two or more each way. Write NetCDF.")
    if crs is not None and unit_of(crs) == 1000:  # in metres, other programs know the system by its code
        x, y, crs = 1000 * x, 1000 * y, in_units(crs, 1)
    (dx, dy), names = (np.ptp(axis) / (len(axis) - 1) for axis in (x, y)), table.columns.drop([*layers, *coords])
    bands = np.stack([cells(table[name]) for name in names]).reshape(-1, len(y), len(x))[:, ::-1]
    transform = rasterio.Affine(dx, 0, x[0] - dx / 2, 0, -dy, y[-1] + dy / 2)
    shape = {"count": len(bands), "height": len(y), "width": len(x), "dtype": "float64", "nodata": np.nan}
    with rasterio.Env(GDAL_PAM_ENABLED="NO"):  # no second file beside it
        with rasterio.open(path, "w", driver="GTiff", crs=crs, transform=transform, compress="deflate", **shape) as out:
            out.write(bands)
            out.descriptions = [" ".join(map(str, each)) for each in pd.MultiIndex.from_product([names, *others])]
        with rasterio.open(path) as written:
            if crs is not None and not written.crs:
                raise JaxfrkError("A GeoTIFF cannot state this coordinate reference system. Write NetCDF.")


def check_cells(count: float, remedy: str) -> None:
    """Raise if a grid is too large."""
    if count > MOST_CELLS:
        raise JaxfrkError(f"The grid has {count:,.0f} cells, and the limit is {MOST_CELLS:,}. {remedy}")


def grid_axis(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ascending positions along an axis, with any that an even spacing implies, and each value's place."""
    distinct, place = np.unique(values, return_inverse=True)
    if len(distinct) < 3:
        return distinct, place
    steps = np.round(np.diff(distinct) / np.diff(distinct).min())
    even = np.linspace(distinct[0], distinct[-1], int(min(steps.sum(), _SPARSEST * len(distinct))) + 1)
    number = np.r_[0, steps.cumsum()].astype(int)
    if number[-1] >= len(even) or np.abs(even[number] - distinct).max() > 0.02 * (even[1] - even[0]):
        return distinct, place
    return even, number[place]


def _arranged(table: pd.DataFrame, layers: Sequence[str], coords: Sequence[str]) -> tuple[list[Any], Any]:
    """Return the axes, and a function that puts a column on them."""
    if "geometry" in table.columns or table[[*layers, *coords]].isna().any(axis=None):
        raise JaxfrkError("A grid needs a point in every row. Write GeoPackage or CSV.")
    found = [pd.factorize(table[name], sort=table[name].dtype.kind in "fiM")[::-1] for name in layers]
    axes, places = zip(*found, *(grid_axis(table[name].to_numpy(float)) for name in reversed(coords)), strict=True)
    shape = tuple(map(len, axes))
    scattered = math.prod(shape) > _SPARSEST * len(table) or (len(coords) > 1 and min(shape[-2:]) >= len(table) / 2 > 2)
    if scattered or len(np.unique(flat := np.ravel_multi_index(places, shape))) < len(table):
        raise JaxfrkError("The rows are not the distinct cells of a grid. Use --grid, or write CSV or GeoPackage.")

    def cells(column: pd.Series) -> np.ndarray:
        values = np.full(math.prod(shape), np.nan)
        values[flat] = column
        return values.reshape(shape)

    return [axis.tz_convert(None) if getattr(axis, "tz", None) else np.asarray(axis) for axis in axes], cells


def as_grid(table: pd.DataFrame, coords: Sequence[Any] | None, crs: str | None) -> pd.DataFrame:
    """Number the cells, and note where they are."""
    table.index = pd.RangeIndex(1, len(table) + 1, name="cell")
    table.attrs = {"crs": crs, "coords": coords and tuple(coords)}
    return table
