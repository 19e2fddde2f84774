"""The rasters that GDAL handles: GeoTIFF, and ESRI's ASCII grids."""

import os
import re
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.common import get_handle

from jaxfrk.errors import JaxfrkError, require, warn
from jaxfrk.io.formats import inner_ending
from jaxfrk.io.grids import arranged, as_grid, check_cells
from jaxfrk.io.systems import in_units, stated_system, system, unit_of

_SIDECARS = ".ovr", ".ovr.aux.xml", ".aux.xml", ".aux", ".msk", ".msk.ovr"


def read_raster(path: Path, driver: str = "GTiff", **options: str) -> pd.DataFrame:
    """Return the centre of each pixel and its bands, which are NaN in the gaps. `driver` and `options` are GDAL's."""
    with require("rasterio", "raster").open(path, driver=driver, **options) as source:
        check_cells(source.width * source.height, f"Crop or resample {path}.")
        bands = source.read(masked=True).astype(float).filled(np.nan).reshape(source.count, -1)
        bands = bands * np.array(source.scales)[:, None] + np.array(source.offsets)[:, None]
        places, crs = _pixel_centres(source, path)
        names = [name or ("value" if len(bands) == 1 else f"band{k}") for k, name in enumerate(source.descriptions, 1)]
        units = {name: unit for name, unit in zip(names, source.units, strict=True) if unit}
    crs = crs if crs and stated_system(system(crs.to_wkt())) else None
    coords = ("lon", "lat") if crs and crs.is_geographic else ("x", "y")
    table = pd.DataFrame(np.column_stack([*places, *bands]), columns=[*coords, *names])
    return as_grid(table, coords, crs.to_string() if crs else None, units=units)


def is_ascii_grid(head: bytes) -> bool:
    """Say whether a text file that begins so is one of ESRI's grids, whatever its name."""
    return bool(re.match(rb"\s*n(cols|rows)\s+\d+\s+n(cols|rows)\s+\d+\s+[xy]ll", head, re.IGNORECASE))


def read_ascii_grid(path: Path) -> pd.DataFrame:
    """Read such a grid, with the reference system in any `.prj` file beside it."""
    with tempfile.TemporaryDirectory() as folder:
        if inner_ending(path) != path.suffix.lower():
            with (
                get_handle(path, "rb", compression="infer", is_text=False) as packed,
                Path(folder, "grid.asc").open("wb") as unpacked,
            ):
                shutil.copyfileobj(packed.handle, unpacked)
            if (projection := path.with_suffix("").with_suffix(".prj")).is_file():
                shutil.copyfile(projection, Path(folder, "grid.prj"))
            path = Path(folder, "grid.asc")
        return read_raster(path, "AAIGrid", DATATYPE="Float64")  # by default GDAL would round to float32


def _pixel_centres(source: Any, path: Path) -> tuple[Any, Any]:
    """Return the x and the y of an open raster's pixels, and their system, from its transform or its control points."""
    rows, columns = np.indices(source.shape).reshape(2, -1) + 0.5
    (points, points_crs), unplaced = source.gcps, source.transform.is_identity
    if not (unplaced and (points or source.rpcs)):
        a, b, c, d, e, f = source.transform[:6]
        return (a * columns + b * rows + c, d * columns + e * rows + f), source.crs
    if len(points) >= 3:
        pixels, places = np.array([(1, p.col, p.row) for p in points]), np.array([(p.x, p.y) for p in points])
        affine, _, rank, _ = np.linalg.lstsq(pixels, places)
        half_pixel = np.linalg.norm(affine[1:], axis=1).min() / 2
        if rank == 3 and np.abs(pixels @ affine - places).max() <= half_pixel:
            return [c + a * columns + b * rows for c, a, b in affine.T], points_crs
    raise JaxfrkError(
        f"{path} is placed by control points or a camera's model, which give it no even grid. Warp it onto one first,"
        " for instance with gdalwarp."
    )


def write_geotiff(
    table: pd.DataFrame, path: Path, layers: Sequence[str], coords: Sequence[str], crs: str | None
) -> None:
    """Write one band for each column, and for each time or group, with north up."""
    rasterio = require("rasterio", "raster")
    if len(coords) != 2:
        raise JaxfrkError(f"A GeoTIFF needs two coordinates, and there are {len(coords)}. Write NetCDF.")
    (*others, y, x), cells = arranged(table, layers, coords)
    if min(len(x), len(y)) < 2 or any(np.ptp(np.diff(axis)) > 1e-3 * np.diff(axis).min() for axis in (x, y)):
        raise JaxfrkError("A GeoTIFF needs evenly spaced cells, two or more each way. Write NetCDF.")
    if crs is not None and unit_of(crs) == 1000:  # in metres, other programs know the system by its code
        x, y, crs = 1000 * x, 1000 * y, in_units(crs, 1)
    (dx, dy), names = (np.ptp(axis) / (len(axis) - 1) for axis in (x, y)), table.columns.drop([*layers, *coords])
    bands = np.stack([cells(table[name]) for name in names]).reshape(-1, len(y), len(x))[:, ::-1]
    transform = rasterio.Affine(dx, 0, x[0] - dx / 2, 0, -dy, y[-1] + dy / 2)
    shape = {"count": len(bands), "height": len(y), "width": len(x), "dtype": "float64", "nodata": np.nan}
    # GDAL does not report every failed write, so it writes to memory, and no second file beside it.
    with rasterio.Env(GDAL_PAM_ENABLED="NO"), rasterio.MemoryFile() as memory:
        with memory.open(driver="GTiff", crs=crs, transform=transform, compress="deflate", **shape) as out:
            out.write(bands)
            labels = pd.MultiIndex.from_product([names, *others])
            out.descriptions = [" ".join(map(str, each)) for each in labels]
            out.units = [table.attrs.get("units", {}).get(each[0], "") for each in labels]
        with memory.open() as written:
            if crs is not None and not written.crs:
                raise JaxfrkError("A GeoTIFF cannot state this coordinate reference system. Write NetCDF.")
        path.write_bytes(memory.getbuffer())


def remove_sidecars(path: Path) -> None:
    """Delete the overviews, masks and statistics that GIS programs left beside a former raster of this name."""
    for file in {path, path.resolve()}:
        sidecars = [Path(f"{file}{each}") for ending in _SIDECARS for each in (ending, ending.upper())]
        if (pyramids := file.with_suffix(".aux")).is_file():  # as ERDAS and ArcGIS write them, naming their raster
            with pyramids.open("rb") as opened:
                sidecars += [pyramids] * (b"\0" + os.fsencode(file.name) + b"\0" in opened.read(2**16))
        for sidecar in filter(Path.is_file, sidecars):
            try:
                sidecar.unlink()
            except OSError:
                warn(f"{sidecar} describes the file that was replaced, and could not be deleted. Delete it.")
