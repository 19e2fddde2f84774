"""Grids as tables with a row for each cell, and the way back from such rows to arrays."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxfrk.errors import JaxfrkError

MOST_CELLS = 20_000_000
_SPARSEST = 50  # cells of a grid for each row that is given


def as_grid(
    table: pd.DataFrame,
    coords: Sequence[Any] | None,
    crs: str | None,
    layers: Sequence[Any] = (),
    units: dict[str, str] | None = None,
    axes: Sequence[Any] = (),
) -> pd.DataFrame:
    """Number the cells of a table, and note in its `attrs` what the grid said of itself.

    Args:
        table: A row for each cell.
        coords: The east and the north coordinate, if they are known.
        crs: Their reference system.
        layers: Further dimensions with more than one value, such as a depth or a time.
        units: Those of the variables, by name.
        axes: If the `coords` are not known, the names of the dimensions.
    """
    table.index = pd.RangeIndex(1, len(table) + 1, name="cell")
    further = {"layers": tuple(layers), "units": units, "axes": tuple(axes)}
    table.attrs = {"crs": crs, "coords": coords and tuple(coords)} | {key: x for key, x in further.items() if x}
    return table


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


def arranged(table: pd.DataFrame, layers: Sequence[str], coords: Sequence[str]) -> tuple[list[Any], Any]:
    """Return the axes, and a function that puts a column on them."""
    if "geometry" in table.columns or table[[*layers, *coords]].isna().any(axis=None):
        raise JaxfrkError("A grid needs a point in every row. Write GeoPackage or CSV.")
    found = [pd.factorize(table[name], sort=_is_ordered(table[name]))[::-1] for name in layers]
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


def _is_ordered(layer: pd.Series) -> bool:
    return layer.dtype.kind in "fiuM" or hasattr(layer.iloc[0], "calendar")
