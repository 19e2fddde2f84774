"""The option `block`, which makes each row at a point stand for a box around that point."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxfrk.encoding.columns import rows
from jaxfrk.encoding.datasets import for_each
from jaxfrk.encoding.frame import Coords, Frame, Manifold
from jaxfrk.encoding.places import Places, geometry_column
from jaxfrk.errors import JaxfrkError
from jaxfrk.geometry.blocks import rectangles
from jaxfrk.io.grids import grid_axis

Block: TypeAlias = float | Sequence[float] | str | None

_UNEVEN = 0.02  # of the spacing, by which the steps of a grid may differ


def block_widths(block: Block, places: Places, frame: Frame, index: pd.Index) -> np.ndarray:
    """Return the width of the blocks along each axis. `"cell"` asks for the spacing of the rows' grid."""
    if places.areal.any():
        raise JaxfrkError(
            f"`block` is for points, and there is a polygon in {rows(index[places.areal])}. Leave it out."
        )
    if isinstance(block, str) and block == "cell":
        points = places.points[np.isfinite(places.points).all(axis=1)]
        return np.array([_spacing(values, name, frame) for values, name in zip(points.T, frame.coords, strict=True)])
    widths, axes = np.asarray(block), len(frame.coords)
    is_numeric = widths.dtype.kind in "iuf" and widths.shape in ((), (1,), (axes,))
    if not (is_numeric and np.isfinite(widths).all() and widths.min() >= 0 and widths.any()):
        raise JaxfrkError(
            f"`block` takes a positive width, one for each of the {axes} coordinates, or 'cell' for the cells of a"
            f" grid; got {block!r}."
        )
    return np.ones(axes) * widths


def is_rectangle(widths: np.ndarray) -> bool:
    """Say whether blocks of these widths are polygons on a map."""
    return len(widths) == 2 and bool(widths.all())


def with_footprints(
    tables: Mapping[Any, pd.DataFrame], block: Any, coords: Coords, manifold: Manifold
) -> dict[Any, pd.DataFrame]:
    """Give the rows of training data sets their blocks as polygons. A dict names the data sets that have blocks."""
    blocks = for_each("block", block, list(tables)) if isinstance(block, Mapping) else [block] * len(tables)
    found = dict(tables)
    for (name, table), own in zip(tables.items(), blocks, strict=True):
        if own is None:
            continue
        frame = Frame.choose({f"data set {key!r}": each for key, each in tables.items()}, coords, manifold)
        places = frame.read_without_codes(table)
        if not is_rectangle(widths := block_widths(own, places, frame, table.index)):
            raise JaxfrkError("Measurements over blocks need two coordinates, and a positive width along each.")
        shapes = geometry_column(table)
        found[name] = pd.DataFrame(table.drop(columns=[] if shapes is None else [shapes.name])).assign(
            geometry=rectangles(places.points, widths, frame.manifold.spherical)
        )
        is_known = frame.reference is not None and frame.reference.known
        found[name].attrs = table.attrs | {"crs": frame.reference.name if frame.reference and is_known else None}
    return found


def _spacing(values: np.ndarray, name: str, frame: Frame) -> float:
    steps = np.diff(grid_axis(values)[0])
    if frame.manifold.spherical and name == frame.coords[0] and len(steps) > 1 and steps.max() > 2 * steps.min():
        steps = np.diff(grid_axis(values % 360)[0])  # a grid across the date line
    if not len(steps) or np.ptp(steps) > _UNEVEN * steps.min():
        raise JaxfrkError(f"block='cell' needs an even grid, and {name!r} has no even steps. Give the widths instead.")
    return float(steps.mean())
