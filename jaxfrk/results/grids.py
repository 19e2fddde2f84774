"""Predictions as maps: regular grids to predict on, and results beside their places."""

import dataclasses
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely

from jaxfrk.encoding.blocks import block_widths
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

    @property
    def columns(self) -> list[str]:
        """All the columns that the fits may read in new rows."""
        return [*self.groups, *(name for each in self.first.encodings for name in each.columns)]

    def response(self, variable: str | None) -> str:
        """Return a name for what is drawn of one variable, or of all."""
        names = parse(self.first.encoding.formula)[0].columns
        return variable or (names[0] if len(names) == 1 and not self.first.variables else "value")

    def units(self, columns: pd.Index, options: Mapping[str, Any]) -> dict[str, str | None]:
        """Return the unit of each column of a result, by its flat name, given the options of `predict`."""
        found = {}
        for name, column in zip(flat_names(columns), columns, strict=True):
            variable, kind = column if columns.nlevels > 1 else (options.get("variable"), column)
            found[name] = "1" if str(kind).startswith("above_") else self._unit(variable, options)
        return found

    def _unit(self, variable: str | None, options: Mapping[str, Any]) -> str | None:
        """Return the unit of the response, if the predictions are in it."""
        encoding, target = self.first.variables.get(variable or "", self.first.encoding), options.get("target", "mean")
        is_plain = parse(encoding.formula)[0].columns == list(encoding.response.names) or options.get("scale") == "data"
        is_linked = self.first.estimate.model.family is not None and (target == "latent" or variable == "presence")
        is_rate = encoding.per_unit and target != "observation"
        is_sum = "sum" in (options.get("aggregate"), *(each.aggregate for each in encoding.datasets))
        return encoding.unit if is_plain and not (is_linked or is_rate or is_sum) else None

    def with_constants(self, table: pd.DataFrame, constants: Mapping[str, Any] | None) -> pd.DataFrame:
        """Give every row the same value of some covariates."""
        if not constants:
            return table
        fixed = {*self.coords, *self.layers}
        known = [x for each in self.first.encodings for x in each.inputs if x not in (*fixed, *each.support.borrowed)]
        for name, value in constants.items() if isinstance(constants, Mapping) else [(constants, None)]:
            if name not in known or pd.api.types.is_list_like(value) or pd.isna(value):
                raise JaxfrkError(
                    f"`constants` takes a dict with one value for each of some columns; got {name!r}: {value!r}. The"
                    f" fit reads {listing(dict.fromkeys(known), 20) or 'none'} from the rows of a grid."
                )
        return table.assign(**constants)

    def with_cell_widths(self, table: pd.DataFrame, options: dict[str, Any]) -> dict[str, Any]:
        """Replace the option block="cell" by the widths of a grid's cells, which a part of the grid may not show."""
        if not (isinstance(block := options.get("block"), str) and block == "cell"):
            return options
        if (widths := table.attrs.get("spacing")) is None:
            frame, table = self.first.frame, self.first.encoding.read(table)
            widths = block_widths(block, frame.read(table), frame, table.index)
        return options | {"block": list(widths)}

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
        self,
        size: int | Sequence[int],
        spacing: float | Sequence[float] | None,
        bounds: Any,
        times: Any,
        crs: str | None = None,
        constants: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Return the centres of a grid's cells, for each group and time. The arguments are those of `predict_grid`."""
        given = [*self.layers, *self.with_constants(pd.DataFrame(), constants).columns]
        for encoding in self.first.encodings:
            if needed := [name for name in encoding.required if name not in given]:
                raise JaxfrkError(
                    f"The formula needs {listing(needed)}, which a new grid lacks. Predict on a table or a raster that"
                    f" has those columns, or give each one value, as in constants={{{needed[0]!r}: 0}} (--constant)."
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
        grid = self.with_constants(grid[[*layers, *self.coords]], constants)
        grid.attrs["spacing"] = tuple(steps)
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

    def cells(
        self, given: Table | None, text: Collection[str], times: Any, used: Collection[str]
    ) -> pd.DataFrame | None:
        """Read the cells of a total, and repeat them at any `times`. None stands for the BAUs.

        `text` and `used` name the columns that are text, and the further ones that the total reads.
        """
        support, time = (encoding := self.first.encoding).support, self.first.frame.time
        if given is None and not (time or self.groups) and times is None:
            return None
        table = (
            support.every_cell(times is not None)
            if given is None
            else as_table(given, text, encoding.codes, [*self.columns, *used])
        )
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

    def located(self, new: pd.DataFrame, predict: Callable[..., pd.DataFrame], **options: Any) -> pd.DataFrame:
        """Predict or draw with these options, and put the places of the new rows before the results."""
        new = self.first.encoding.read(new)
        found = predict(new[new[_INSIDE]] if _INSIDE in new.columns else new, **options)
        found = found.reindex(new.index) if _INSIDE in new.columns else found
        shapes, units = geometry_column(new), self.units(found.columns, options)
        found = pd.DataFrame(found).set_axis(flat_names(found.columns), axis=1)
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
        results = pd.DataFrame(found.to_numpy(), None, found.columns)
        table = pd.concat([places.reset_index(drop=True), results], axis=1).set_axis(places.index)
        table.attrs = {"units": units}
        return table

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


def flat_names(columns: pd.Index) -> list[str]:
    """Name each column of a result by one text, such as "zinc_mean" for two levels, or "draw_0" for a number."""
    levels = (column if isinstance(column, tuple) else (column,) for column in columns)
    return ["_".join(x if isinstance(x, str) else f"draw_{x}" for x in each) for each in levels]


def in_chunks(table: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Yield parts of a table that are small enough to predict at once."""
    return (table.iloc[start : start + CHUNK] for start in range(0, max(len(table), 1), CHUNK))


def _cells(sides: np.ndarray, size: Any, spacing: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of cells along each axis, and their widths."""
    counts = np.atleast_1d(size)
    if counts.dtype.kind not in "iu" or counts.shape not in [(1,), sides.shape] or counts.min() < 1:
        raise JaxfrkError(f"The grid takes a number of cells, or one for each of the {len(sides)} axes; got {size!r}.")
    if spacing is None and len(counts) > 1:
        return counts * 1.0, sides / counts
    steps = np.atleast_1d(sides.max() / counts[0] if spacing is None else spacing)
    is_numeric = steps.dtype.kind in "iuf" and steps.shape in [(1,), sides.shape]
    if not (is_numeric and np.all((steps > 0) & (steps < np.inf))):
        raise JaxfrkError(
            f"`spacing` must be a positive number, or one for each of the {len(sides)} axes; got {spacing!r}."
        )
    return np.maximum(np.ceil(sides / steps - 1e-6), 1), np.ones(len(sides)) * steps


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
