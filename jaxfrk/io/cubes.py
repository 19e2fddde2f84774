"""Cubes, which are xarray's `Dataset` and `DataArray`: to a table with a row for each cell, and back."""

import dataclasses
import math
import sys
from collections.abc import Collection
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxfrk.errors import JaxfrkError, require
from jaxfrk.io.axes import describes_system, map_axes
from jaxfrk.io.grids import as_grid, check_cells

_PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset"}


def is_cube(value: object) -> bool:
    """Say whether a value is an xarray `Dataset` or `DataArray`, without importing xarray."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, xarray.Dataset | xarray.DataArray)


@dataclasses.dataclass(frozen=True)
class Cube:
    """Variables on one grid.

    Attributes:
        dataset: The variables and their coordinates.
        coords: The names of the east and the north coordinate, if they could be recognised.
        crs: The coordinate reference system, if the data states one.
    """

    dataset: Any
    coords: list[str] | None
    crs: str | None

    @classmethod
    def of(cls, given: Any, used: Collection[str] = ()) -> Self:
        """Take a `Dataset` or a `DataArray`, less the dimensions that none of the `used` variables has."""
        whole = _unpacked(given if hasattr(given, "data_vars") else _as_dataset(given))
        bounds = [(each.attrs | each.encoding).get("bounds") for each in whole.variables.values()]
        grid = whole.drop_vars([name for name in whole.variables if name in bounds])
        for name, variable in grid.variables.items():
            if len(set(variable.dims)) < variable.ndim:
                raise JaxfrkError(f"The axes {variable.dims} of {name!r} cannot be told apart. Give each its own name.")
        if any(name in grid.data_vars for name in used):
            names = [*used, *(map_axes(grid, whole)[0] or ())]
            kept = {dim for name in names if name in grid.variables or name in grid.dims for dim in grid[name].dims}
            grid = grid.drop_dims(set(grid.dims) - kept)
        shapes = [set(each.dims) for each in grid.data_vars.values() if each.ndim > 1]
        if shapes and not used and set().union(*shapes) not in shapes:
            raise JaxfrkError(
                f"The variables of the cube lie on different grids, with the axes {list(grid.dims)} in all. Select"
                " those of one grid, as in cube[['name']]."
            )
        check_cells(math.prod(grid.sizes.values()), "Crop or resample the cube.")
        return cls(grid, *map_axes(grid, whole))

    def table(self) -> pd.DataFrame:
        """Return a row for each cell, with a column for each dimension, coordinate and variable."""
        dataset, sizes = self.dataset, dict(self.dataset.sizes)
        names = [x for x in dict.fromkeys([*sizes, *dataset.variables]) if not describes_system(dataset[x].attrs)]
        names = [name for name in names if not (name == "band" and dataset[name].size == 1)]  # rioxarray's one band
        columns = {name: dataset[name].variable.set_dims(sizes).to_numpy().ravel() for name in names}
        across = {dim for name in self.coords or () for dim in dataset[name].dims}
        layers = [dim for dim, size in sizes.items() if self.coords and size > 1 and dim not in across]
        measured = {name: each.attrs for name, each in dataset.data_vars.items() if name not in (self.coords or ())}
        units = {name: str(attributes["units"]) for name, attributes in measured.items() if "units" in attributes}
        return as_grid(pd.DataFrame(columns), self.coords, self.crs, layers, units, () if self.coords else list(sizes))

    def filled(self, values: np.ndarray, *leading: str) -> Any:
        """Return a `DataArray` on the cube's own coordinates, with its dimensions in the order of its variables.

        The last axis of `values` follows the rows of `table`, and the `leading` names are those of its other axes.
        """
        dataset, xarray = self.dataset, require("xarray", "raster")
        systems = [name for name, each in dataset.variables.items() if describes_system(each.attrs)]
        shaped = values.reshape(*values.shape[:-1], *dataset.sizes.values())
        array = xarray.DataArray(shaped, dataset.set_coords(systems).coords, (*leading, *dataset.sizes))
        fullest = max((each.dims for each in dataset.data_vars.values()), key=len, default=())
        array = array.transpose(*leading, ..., *fullest)
        array.encoding |= {"grid_mapping": systems[0]} if systems else {}
        return array


def _as_dataset(array: Any) -> Any:
    return array.to_dataset(name="value" if array.name is None or array.name in array.coords else array.name)


def _unpacked(dataset: Any) -> Any:
    """Apply the fill values and scale factors of variables that were opened raw, as rioxarray does by default."""
    raw = [name for name, each in dataset.data_vars.items() if _PACKING & set(each.attrs)]
    if not raw:
        return dataset
    plain = dataset[raw].drop_encoding()
    decoded = require("xarray", "raster").decode_cf(plain, decode_times=False, decode_timedelta=False)
    return dataset.assign({name: decoded[name].variable for name in raw})
