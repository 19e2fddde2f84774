"""Predictions as maps: regular grids to predict on, and results beside their places."""

import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxfrk.errors import JaxfrkError
from jaxfrk.geometry.manifolds import canonical
from jaxfrk.io.rasters import check_cells
from jaxfrk.tables.columns import listing
from jaxfrk.tables.dates import NUMBERS, as_column, read_times
from jaxfrk.tables.encoding import Encoding
from jaxfrk.tables.formula import parse
from jaxfrk.tables.places import common_reference, geometry_column, named_reference

CHUNK = 2**19  # rows
_GLOBAL = 300  # degrees of longitude


def members(fit: Any) -> list[Any]:
    """Return the fits of all groups, or the one fit."""
    return list(fit.values()) if hasattr(fit, "by") else [fit]


def layers_of(fit: Any) -> list[str]:
    """Return the columns beside the coordinates that tell one prediction from another."""
    return [name for name in (getattr(fit, "by", None), fit.time) if name is not None]


def crs_of(fit: Any, given: str | None = None) -> str | None:
    """Return the fit's coordinate reference system, or one that is given and does not contradict it."""
    frame = members(fit)[0]._encoding.support.frame
    found = common_reference({"the fit": frame.reference, "the output": named_reference(given) if given else None})
    return found.name if found else "EPSG:4326" if frame.manifold.spherical else None


def sites_of(fit: Any) -> np.ndarray:
    """Return the places of the training data, with longitudes that do not jump within them."""
    support, sites = fit._encoding.support, np.asarray(fit.data.coords)[:, : len(fit.coords)]
    return canonical(sites, support.west) if support.frame.manifold.spherical else sites


def make_grid(
    fit: Any, size: int | Sequence[int], spacing: float | None, bounds: Sequence[float] | None, times: Any
) -> pd.DataFrame:
    """Return the centres of a grid's cells, for each group and time. The arguments are those of `predict_grid`."""
    first = members(fit)[0]
    for encoding in getattr(first, "_variables", {"": first._encoding}).values():
        if needed := [x for x in parse(encoding.formula)[1].columns if x not in (*encoding.support.borrowed, fit.time)]:
            raise JaxfrkError(
                f"The formula needs {listing(needed)}, which a new grid lacks. Predict on a table or a raster that has"
                " those columns."
            )
    lower, upper = _box(fit, bounds)
    shape, steps = _cells(upper - lower, size, spacing)
    layers = ({fit.by: list(fit)} if hasattr(fit, "by") else {}) | _times(first._encoding, times)
    check_cells(shape.prod() * np.prod(list(map(len, layers.values()))), "Ask for fewer, or for smaller bounds.")
    axes = [low + (np.arange(count) + 0.5) * step for low, count, step in zip(lower, shape, steps, strict=True)]
    levels = layers | dict(zip(fit.coords[::-1], axes[::-1], strict=True))
    return pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(index=False)[
        [*layers, *fit.coords]
    ]


def in_chunks(table: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Yield parts of a table that are small enough to predict at once."""
    return (table.iloc[start : start + CHUNK] for start in range(0, max(len(table), 1), CHUNK))


def located(fit: Any, new: pd.DataFrame, options: dict[str, Any]) -> pd.DataFrame:
    """Predict, and put the places of the new rows before the results."""
    if (own := new.attrs.get("coords")) and len(own) == len(fit.coords) and not set(fit.coords) & set(new.columns):
        new = new.rename(columns=dict(zip(own, fit.coords, strict=True)))
    found, shapes = fit.predict(new, **options), geometry_column(new)
    if found.columns.nlevels > 1:
        found.columns = found.columns.map("_".join)
    places = pd.DataFrame(new[[name for name in dict.fromkeys([*layers_of(fit), *fit.coords]) if name in new.columns]])
    if shapes is not None:
        read = members(fit)[0]._encoding.support.frame.read(new)
        if read.areal.any():
            places = places.drop(columns=list(fit.coords), errors="ignore").assign(geometry=shapes.array)
        else:
            places = places.assign(**dict(zip(fit.coords, read.points.T, strict=True)))
    places = places.rename(columns={name: f"{name}_coord" for name in found})
    return places.assign(**{name: found[name].to_numpy() for name in found})


def _box(fit: Any, bounds: Sequence[float] | None) -> tuple[np.ndarray, np.ndarray]:
    d = len(fit.coords)
    if bounds is not None:
        box = np.asarray(bounds)
        if (
            box.dtype.kind not in "fiu"
            or box.shape != (2 * d,)
            or not (np.isfinite(box).all() and all(box[:d] < box[d:]))
        ):
            raise JaxfrkError(f"`bounds` takes the {d} lowest coordinates and then the {d} highest; got {bounds!r}.")
        return box[:d] * 1.0, box[d:] * 1.0
    sites = np.concatenate(list(map(sites_of, members(fit))))
    lower, upper = sites.min(axis=0), sites.max(axis=0)
    if members(fit)[0]._encoding.support.frame.manifold.spherical and upper[0] - lower[0] > _GLOBAL:
        return np.array([-180.0, -90.0]), np.array([180.0, 90.0])
    margin = np.where(upper > lower, 0, np.max(upper - lower) / 200)
    return lower - margin, upper + margin


def _cells(sides: np.ndarray, size: Any, spacing: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of cells along each axis, and their widths."""
    counts = np.atleast_1d(size)
    if counts.dtype.kind not in "iu" or counts.shape not in [(1,), sides.shape] or counts.min() < 1:
        raise JaxfrkError(f"The grid takes a number of cells, or one for each of the {len(sides)} axes; got {size!r}.")
    if not (spacing is None or (isinstance(spacing, numbers.Real) and 0 < float(spacing) < np.inf)):
        raise JaxfrkError(f"`spacing` must be a positive number; got {spacing!r}.")
    if spacing is None and len(counts) > 1:
        return counts * 1.0, sides / counts
    step = spacing or sides.max() / counts[0]
    return np.maximum(np.ceil(sides / step - 1e-6), 1), np.full(len(sides), float(step))


def _times(encoding: Encoding, times: Any) -> dict[str, Any]:
    clock = encoding.support.frame.clock
    if (clock is None) != (times is None):
        remedy = "The fit has no time. Leave `times`" if clock is None else "The fit has a time. Give `times`"
        raise JaxfrkError(f"{remedy} (--at){' out' * (clock is None)}.")
    if clock is None:
        return {}
    column = pd.Series(times if pd.api.types.is_list_like(times) else [times], name=clock.column).drop_duplicates()
    read = read_times(column)
    instants = np.array_equal(read.start, read.end)
    return {clock.column: as_column(read.start, read.kind or NUMBERS) if instants else column.astype(str)}
