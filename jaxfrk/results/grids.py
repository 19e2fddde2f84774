"""Predictions as maps: regular grids to predict on, and results beside their places."""

import dataclasses
import numbers
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely

from jaxfrk.encoding.columns import Table, as_table, listing
from jaxfrk.encoding.encoder import Encoding
from jaxfrk.encoding.formulas.formula import parse
from jaxfrk.encoding.places import (
    as_outline,
    common_reference,
    geometry_column,
    named_reference,
    oriented,
    read_places,
    system_of,
)
from jaxfrk.encoding.times import NUMBERS, as_column, read_times
from jaxfrk.errors import JaxfrkError
from jaxfrk.fitting.outcome import Outcome
from jaxfrk.geometry.sites import label_sites, strays
from jaxfrk.io.grids import check_cells
from jaxfrk.io.systems import DEGREES, east_first

CHUNK = 2**19  # rows
_INSIDE = "within the bounds"
_GLOBAL = 300  # degrees of longitude


@dataclasses.dataclass(frozen=True)
class Mapper:
    """Lays out the maps of one fit, or of the fits of `groups`: their column, and their names."""

    outcomes: Sequence[Outcome]
    groups: dict[str, list[str]]

    @property
    def first(self) -> Outcome:
        """Any one of the fits."""
        return self.outcomes[0]

    @property
    def coords(self) -> tuple[str, ...]:
        """The names of the coordinate columns."""
        return self.first.frame.coords

    @property
    def layers(self) -> list[str]:
        """The columns beside the coordinates that tell one prediction from another."""
        return [*self.groups, *self.first.frame.time]

    def crs(self, given: str | None = None) -> str | None:
        """Return the fit's coordinate reference system, or one that is given and does not contradict it."""
        frame, stated = self.first.frame, named_reference(given) if given else None
        own = frame.reference if frame.reference and frame.reference.known else None
        if own is None and stated and stated.geographic and len(self.coords) > 1:
            extremes = pd.Series(np.abs(self.first.sites).max(axis=0), self.coords)
            for name, noun, limit in zip(east_first(self.coords), ("longitude", "latitude"), (540, 90), strict=False):
                if extremes[name] > limit + 1e-9:
                    raise JaxfrkError(
                        f"{given} is in degrees, but {name!r} reaches {extremes[name]:g}, which is no {noun}. Give the"
                        " system that the coordinates are in, or fit with the longitude first."
                    )
        found = common_reference({"the fit": own, "the output": stated})
        return found.name if found else DEGREES if frame.manifold.spherical else None

    def grid(
        self, size: int | Sequence[int], spacing: float | None, bounds: Any, times: Any, crs: str | None = None
    ) -> pd.DataFrame:
        """Return the centres of a grid's cells, for each group and time. The arguments are those of `predict_grid`."""
        for encoding in self.first.encodings:
            if needed := [
                x
                for x in parse(encoding.formula)[1].columns
                if x not in (*encoding.support.borrowed, *self.first.frame.time)
            ]:
                raise JaxfrkError(
                    f"The formula needs {listing(needed)}, which a new grid lacks. Predict on a table or a raster that"
                    " has those columns."
                )
        outline = (
            None if bounds is None or isinstance(bounds, list | tuple | np.ndarray) else self._outline(bounds, crs)
        )
        lower, upper = self._box(bounds) if outline is None else np.reshape(outline.bounds, (2, 2))
        shape, steps = _cells(upper - lower, size, spacing)
        layers = self.groups | _times(self.first.encoding, times)
        check_cells(shape.prod() * np.prod(list(map(len, layers.values()))), "Ask for fewer, or for smaller bounds.")
        axes = [low + (np.arange(count) + 0.5) * step for low, count, step in zip(lower, shape, steps, strict=True)]
        levels = layers | dict(zip(self.coords[::-1], axes[::-1], strict=True))
        grid = pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(index=False)
        grid = grid[[*layers, *self.coords]]
        if outline is None:
            return grid
        if not (inside := shapely.intersects_xy(outline, *grid[list(self.coords)].to_numpy().T)).any():
            raise JaxfrkError("No cell has its centre within `bounds`. Ask for more cells.")
        return grid.assign(**{_INSIDE: inside})

    def times(self) -> Any:
        """Return the times that have data, as the data gave them."""
        clock, found = self.first.frame.clock, []
        assert clock is not None
        for each in self.outcomes:  # each group has a clock of its own
            assert each.frame.clock is not None
            found.append(each.frame.clock.times_at(np.unique(each.steps).astype(float), each.encoding.times))
        return as_column(np.unique(np.concatenate(found)), clock.kind)

    def cells(self, given: Table | None, text: Collection[str], times: Any) -> pd.DataFrame | None:
        """Read the cells of a total, and repeat them at any `times`. None stands for the BAUs."""
        support, time = (encoding := self.first.encoding).support, self.first.frame.time
        if given is None and not (time or self.groups) and times is None:
            return None
        table = as_table(given, text, encoding.codes) if given is not None else support.every_cell(times is not None)
        if not len(table):
            raise JaxfrkError("There are no cells to sum.")
        if times is None:
            if time and time[0] not in table.columns:
                raise JaxfrkError(
                    f"The cells have no column {time[0]!r}. Add it, or pass times='all' (--at all) to repeat them at"
                    " every time that has data."
                )
            return table
        if time and time[0] in table.columns:
            raise JaxfrkError(f"The cells have their own {time[0]!r}. Leave `times` (--at) out.")
        every = bool(time) and np.ravel(times).tolist() == ["all"]
        ((name, values),) = _times(encoding, self.times() if every else times).items()
        if name in encoding.levels:  # the trend knows each time by its text
            known = _times(encoding, encoding.levels[name])[name]
            spelling = dict(zip(known, encoding.levels[name], strict=False))
            values = [spelling.get(value, value) for value in values]
        elif np.asarray(values).dtype.kind == "f" and not np.any(values % 1):
            values = values.astype(int)
        return pd.concat([table.assign(**{name: value}) for value in values])

    def located(self, new: pd.DataFrame, predict: Callable[[pd.DataFrame], pd.DataFrame]) -> pd.DataFrame:
        """Predict, and put the places of the new rows before the results."""
        new = self.first.encoding.read(new)
        found = predict(new[new[_INSIDE]]).reindex(new.index) if _INSIDE in new.columns else predict(new)
        shapes = geometry_column(new)
        if found.columns.nlevels > 1:
            found.columns = found.columns.map("_".join)
        places = pd.DataFrame(
            new[[name for name in dict.fromkeys([*self.layers, *self.coords]) if name in new.columns]]
        )
        if shapes is not None:
            read = self.first.frame.read(new)
            if read.areal.any():
                places = places.drop(columns=list(self.coords), errors="ignore").assign(geometry=shapes.array)
            else:
                places = places.assign(**dict(zip(self.coords, read.points.T, strict=True)))
        places = places.rename(columns={name: f"{name}_coord" for name in found})
        return places.assign(**{name: found[name].to_numpy() for name in found})

    def _outline(self, bounds: Any, crs: str | None) -> Any:
        """Return polygons as one shape, in the coordinates of the fit."""
        table, frame = as_outline(bounds), self.first.frame
        if len(self.coords) != 2 or (shapes := geometry_column(table)) is None:
            raise JaxfrkError("`bounds` takes numbers or, for a fit with two coordinates, polygons or a file of them.")
        if crs is not None and system_of(shapes):
            table = pd.DataFrame({"geometry": shapes.array.to_crs(crs)})
        places = read_places(table, ("x", "y"), False, frame.manifold.spherical)
        if not places.areal.any():
            raise JaxfrkError("`bounds` holds no polygon. Give one, or the lowest and the highest coordinates.")
        return oriented(shapely.union_all(places.polygons), self.coords)

    def _box(self, bounds: Sequence[float] | None) -> tuple[np.ndarray, np.ndarray]:
        d, sites = len(self.coords), np.concatenate([each.sites for each in self.outcomes])
        frame, distinct = self.first.frame, sites[label_sites(sites)[0]]
        sites = distinct[~strays(distinct, frame.manifold)]
        lower, upper = sites.min(axis=0), sites.max(axis=0)
        if bounds is not None:
            box = np.asarray(bounds)
            if (
                box.dtype.kind not in "fiu"
                or box.shape != (2 * d,)
                or not (np.isfinite(box).all() and all(box[:d] < box[d:]))
            ):
                raise JaxfrkError(
                    f"`bounds` takes the {d} lowest coordinates and then the {d} highest; got {bounds!r}."
                )
            corners = box.reshape(2, d) * 1.0
            mapped = corners[
                :, [self.coords.index(name) for name in east_first(self.coords)]
            ]  # as west, south, east, north
            meets = [np.all(low <= upper) and np.all(lower <= high) for low, high in (corners, mapped)]
            return tuple(mapped if meets == [False, True] else corners)
        if frame.manifold.spherical and upper[0] - lower[0] > _GLOBAL:
            return np.array([-180.0, -90.0]), np.array([180.0, 90.0])
        margin = np.where(upper > lower, 0, np.max(upper - lower) / 200)
        return lower - margin, upper + margin


def in_chunks(table: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Yield parts of a table that are small enough to predict at once."""
    return (table.iloc[start : start + CHUNK] for start in range(0, max(len(table), 1), CHUNK))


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
    read = read_times(column, clock.kind)
    instants = np.array_equal(read.start, read.end)
    return {clock.column: as_column(read.start, read.kind or NUMBERS) if instants else column.astype(str)}
