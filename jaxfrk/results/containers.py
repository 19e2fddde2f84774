"""Handing results back in the kind of container that the new rows came in."""

import functools
import sys
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxfrk.errors import require
from jaxfrk.io.cubes import Cube, is_cube
from jaxfrk.io.datasets import described, with_system
from jaxfrk.results.grids import Mapper, flat_names

Method = TypeVar("Method", bound=Callable[..., Any])


def in_kind(method: Method) -> Method:
    """Let a fit's `predict` or `simulate`, which return a DataFrame, answer a cube or a GeoDataFrame with one."""

    @functools.wraps(method)
    def answering(fit: Any, *arguments: Any, **options: Any) -> Any:
        new = arguments[0] if arguments else options.get("new")
        if is_cube(new):
            cube, others = Cube.of(new, fit._mapper.columns), arguments[1:]
            options.pop("new", None)
            found = method(fit, cube.table(), *others, **options)
            names = ("draws", "target") if method.__name__ == "simulate" else ("target",)
            options |= dict(zip(names, others, strict=False))
            return (cube_of_draws if "draws" in names else cube_of_predictions)(fit._mapper, cube, found, options)
        found = method(fit, *arguments, **options)
        if isinstance(new, getattr(sys.modules.get("geopandas"), "GeoDataFrame", ())) and new.active_geometry_name:  # type: ignore[union-attr]
            from jaxfrk.results.geodataframes import WithGeometry  # it needs geopandas

            return WithGeometry.of(found, new.geometry)  # type: ignore[union-attr]
        return found

    return answering  # type: ignore[return-value]


def cube_of_predictions(mapper: Mapper, cube: Cube, found: pd.DataFrame, options: Mapping[str, Any]) -> Any:
    """Return a `Dataset` with a variable for each column that `predict` gave, with these `options`, for a cube."""
    units, arrays = mapper.units(found.columns, options), {}
    for name, values in zip(flat_names(found.columns), found.to_numpy().T, strict=True):
        arrays[f"{name}_predicted" if name in cube.dataset.coords else name] = array = cube.filled(values)
        array.attrs = described(name, units.get(name))
    return _with_system(require("xarray", "raster").Dataset(arrays), mapper, cube)


def cube_of_draws(mapper: Mapper, cube: Cube, found: pd.DataFrame, options: Mapping[str, Any]) -> Any:
    """Return a `DataArray` of what `simulate` gave for a cube. Its first dimensions are any `variable`, and `draw`."""
    labels: dict[str, Any] = {"variable": list(found.columns.unique(0))} if found.columns.nlevels > 1 else {}
    labels["draw"] = np.arange(found.shape[1] // len(labels.get("variable", [0])))
    values = found.to_numpy().T.reshape(*map(len, labels.values()), len(found))
    name, units = mapper.response(options.get("variable")), set(mapper.units(found.columns, options).values())
    name = f"{name}_draws" if name in cube.dataset.coords else name
    dataset = cube.filled(values, *labels).assign_coords(labels).to_dataset(name=name)
    dataset[name].attrs = described(f"draws of {name}", units.pop() if len(units) == 1 else None)
    return _with_system(dataset, mapper, cube)[name]


def _with_system(dataset: Any, mapper: Mapper, cube: Cube) -> Any:
    """State the fit's reference system, if the cube states none of its own."""
    reference = mapper.first.frame.reference
    if cube.crs is not None or cube.coords is None or reference is None or not reference.known:
        return dataset
    return with_system(dataset, cube.coords, reference.name)
