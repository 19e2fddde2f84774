"""Basic areal units: the cells on which the process is defined."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import shapely

from jaxfrk.encoding.columns import Table, Tables, as_table, by_name, check_choice, listing, numbers, rows, select
from jaxfrk.encoding.frame import Coords, Frame, Manifold
from jaxfrk.encoding.places import as_outline, geometry_column
from jaxfrk.encoding.times import Clock, as_column, read_times
from jaxfrk.errors import JaxfrkError, explaining
from jaxfrk.geometry.cells import AbstractCells, Outlines
from jaxfrk.geometry.grids import clipped, grid_over, hull, lattice_of
from jaxfrk.geometry.manifolds import Sphere, Stereographic, canonical, western_edge
from jaxfrk.geometry.polygons import Shapes

SIZE = "trials or exposure"
WEIGHT = "fine_scale_weight"
_DEFAULT_CELLS = 10_000


@dataclasses.dataclass(init=False, eq=False, repr=False)
class BAUs:
    """Basic areal units: cells that do not overlap, in each of which the process has one value.

    A point measures its cell, and a polygon the cells whose centres it holds. A formula finds covariates among their
    columns first. A column `fine_scale_weight` multiplies each cell's fine-scale variance.
    """

    _frame: Frame
    _cells: AbstractCells
    _columns: pd.DataFrame
    _average: bool

    def __init__(
        self,
        cells: Table,
        coords: Coords = None,
        *,
        manifold: Manifold = None,
        cellsize: float | Sequence[float] | None = None,
        area: str | None = None,
        average: bool = False,
    ):
        """Use your own cells.

        Args:
            cells: A GeoDataFrame of polygons, or a table of centres on a regular grid, which may have gaps.
            coords: The columns that hold the centres.
            manifold: The line, the plane or the sphere, as in `fit`.
            cellsize: The grid's spacing, for all axes or each. By default it follows from the centres.
            area: A column that replaces the geometric areas, as the weights of averages and sums.
            average: Replace the points of one data set in one cell by their mean.
        """
        table = as_table(cells)
        frame = Frame.choose({"the BAUs": table}, coords, manifold)
        places = frame.read(table)
        if (lacking := places.missing.any(axis=1).to_numpy()).any() or not len(table):
            raise JaxfrkError(f"The BAUs have no place in {rows(table.index[lacking]) if len(table) else 'any row'}.")
        if places.areal.all():
            found: AbstractCells = Outlines.of(frame.surface, places.polygons)
        else:
            raw = dataclasses.replace(frame, manifold=Frame.choose({}, frame.coords, None).manifold).read(table)
            with explaining("The BAUs cannot be built."):
                found = lattice_of(raw.points, _size(cellsize, len(frame.coords)), frame.surface)
        if (hidden := found.locate(found.centres) != np.arange(len(table))).any():
            raise JaxfrkError(f"The BAUs in {rows(table.index[hidden])} overlap or repeat others. Remove them.")
        if area is not None:
            found = dataclasses.replace(found, areas=_positive(table, area))
        geometry = geometry_column(table)
        columns = pd.DataFrame(table.drop(columns=[] if geometry is None else [geometry.name]))
        self._set(frame, found, columns.drop(columns=frame.coords if frame.named else [], errors="ignore"), average)

    @classmethod
    def grid(
        cls,
        data: Tables | None = None,
        coords: Coords = None,
        *,
        cellsize: float | Sequence[float] | None = None,
        shape: str = "square",
        boundary: Any = "convex",
        manifold: Manifold = None,
        average: bool = False,
    ) -> Self:
        """Lay a grid over data, over a polygon or over the globe.

        Args:
            data: The measurements, as in `fit`. Every row gets a cell, unless `boundary` is a polygon.
            coords: The columns that locate each row, as in `fit`.
            cellsize: In the units of the coordinates. The default gives about 10,000 cells. On the sphere,
                squares are adjusted to divide the globe, and hexagons to the grid of 10 · 3ᵏ + 2 cells whose
                area is nearest to that of a square of this many degrees at the equator.
            shape: `"square"` or `"hexagon"`.
            boundary: The data's `"convex"` or `"concave"` hull, its `"box"`, a shapely polygon, or a
                GeoDataFrame of polygons. Cells that overlap it are kept. Global data keeps the whole globe.
            manifold: The line, the plane or the sphere, as in `fit`.
            average: As in `BAUs`.
        """
        check_choice("shape", shape, ["square", "hexagon"])
        tables = {} if data is None else by_name(data)
        if isinstance(boundary, str):
            check_choice("boundary", boundary, ["convex", "concave", "box"])
        else:
            tables["the boundary"] = as_outline(boundary)
        frame = Frame.choose(tables, coords, manifold)
        places = list(map(frame.read_without_codes, tables.values()))[0 if isinstance(boundary, str) else -1 :]
        d = len(frame.coords)
        points = np.concatenate([np.zeros((0, d)), *(part.points for part in places)])
        points = points[np.isfinite(points).all(axis=1)]
        polygons = np.concatenate([np.zeros(0, object), *(part.polygons[part.areal] for part in places)])
        if (not len(points) and not frame.manifold.spherical) or (shape == "hexagon" and d != 2):
            raise JaxfrkError("A grid needs data, a boundary or the sphere, and hexagons need two coordinates.")
        with explaining("The grid cannot be built."):
            cells = _lay_out(frame, points, polygons, _size(cellsize, d), shape == "hexagon", boundary)
        return cls._of(frame, cells, None, average)

    def __len__(self) -> int:
        return len(self._columns)

    def __repr__(self) -> str:
        return f"<jaxfrk.BAUs: {len(self):,} cells, with the columns {listing(self.table.columns, 10)}>"

    @property
    def table(self) -> pd.DataFrame:
        """The cells' centres, their `area` and their other columns. On the sphere an area is in km²."""
        own = self._places().assign(area=np.resize(self._cells.areas, len(self)))
        return pd.concat([own.drop(columns=self._columns.columns, errors="ignore"), self._columns], axis=1)

    @property
    def polygons(self) -> pd.Series:
        """The cells' outlines, as shapely polygons."""
        if len(self._frame.coords) != 2:
            raise JaxfrkError("Only cells with two coordinates have polygons.")
        return pd.Series(np.resize(self._cells.polygons(), len(self)), self._columns.index, name="geometry")

    def assign(self, **columns: Any) -> Self:
        """Return a copy with more columns. As in pandas, a value may be a function of `table`."""
        added = self.table.assign(**columns)[list(columns)]
        return self._with(self._columns.assign(**added))

    def during(self, periods: Any, time: str = "date") -> Self:
        """Return these cells in each of some consecutive periods, period by period, for `fit(time=time)`.

        The periods are numbers or dates at which they start, or pandas periods. `assign` adds covariates that change.
        """
        if self._frame.clock is not None:
            raise JaxfrkError("These BAUs already have periods.")
        clock = Clock.over(time, times := read_times(pd.Series(periods, name=time)))
        columns = pd.concat([self._columns] * len(times.start), ignore_index=True)
        return self._of(dataclasses.replace(self._frame, clock=clock), self._cells, columns, self._average)

    def _places(self) -> pd.DataFrame:
        """Return the centres, and the starts of any periods."""
        centres, clock = self._cells.centres, self._frame.clock
        table = pd.DataFrame(
            np.resize(centres, (len(self), centres.shape[1])), self._columns.index, list(self._frame.coords)
        )
        if clock is not None and clock.edges is not None:
            table[clock.column] = as_column(clock.edges[:-1].repeat(len(centres)), clock.kind)
        return table

    def _weighted(self, name: str) -> Self:
        """Let a column of trials or exposures, which may hold zeros, take the place of the areas."""
        values = numbers(self._columns[name])
        if not (np.all(values >= 0) and values.any()):
            raise JaxfrkError(
                f"Column {name!r} of the BAUs is missing or negative in {rows(self._columns.index[~(values > 0)])}."
            )
        values = np.maximum(values, 1e-20 * values.max())
        if self._frame.clock is not None:
            return self._with(self._columns.assign(**{SIZE: values}))
        cells = dataclasses.replace(self._cells, areas=values)
        return self._of(self._frame, cells, self._columns, self._average)

    def _with(self, columns: pd.DataFrame) -> Self:
        return self._of(self._frame, self._cells, columns, self._average)

    @classmethod
    def _of(cls, frame: Frame, cells: AbstractCells, columns: pd.DataFrame | None, average: bool) -> Self:
        columns = pd.DataFrame(index=range(len(cells.centres))) if columns is None else columns
        return object.__new__(cls)._set(frame, cells, columns, average)

    def _set(self, frame: Frame, cells: AbstractCells, columns: pd.DataFrame, average: bool) -> Self:
        if WEIGHT in columns:
            columns = columns.assign(**{WEIGHT: _positive(columns, WEIGHT)})
        self._frame, self._cells, self._columns, self._average = frame, cells, columns, bool(average)
        return self


def _lay_out(
    frame: Frame, points: np.ndarray, polygons: Shapes, size: np.ndarray | None, hexagons: bool, boundary: Any
) -> AbstractCells:
    surface, d, drawn = frame.surface, len(frame.coords), not isinstance(boundary, str)
    lower, upper, extremes = np.array([-180.0, -90.0]), np.array([180.0, 90.0]), points
    if len(polygons):
        step = np.ptp(shapely.total_bounds(polygons).reshape(2, 2), axis=0).max() / 100
        extremes = np.r_[points, shapely.get_coordinates(shapely.segmentize(polygons, step))]
    regional = bool(len(points)) and (not isinstance(surface, Sphere) or bool(Stereographic.around(extremes, 1.0)))
    if regional:
        extremes = canonical(extremes, western_edge(extremes)) if surface.spherical else extremes
        lower, upper = extremes.min(axis=0), extremes.max(axis=0)
    if size is None:
        if not (longest := (upper - lower).max()):
            raise ValueError("The data is at one point. Pass `cellsize`.")
        size = np.full(d, math.pow(np.maximum(upper - lower, longest / 100).prod() / _DEFAULT_CELLS, 1 / d))
    cells = grid_over(lower, upper, size, hexagons, surface)
    if d != 2 or not (regional or drawn):
        return cells
    if not drawn:
        outline = shapely.box(*lower, *upper) if boundary == "box" else hull(extremes, size, boundary == "concave")
        polygons = np.append(polygons, outline)
    return clipped(cells, polygons, points)


def _size(cellsize: float | Sequence[float] | None, axes: int) -> np.ndarray | None:
    if cellsize is None:
        return None
    size = np.asarray(cellsize)
    if size.dtype.kind not in "iuf" or size.shape not in ((), (axes,)) or not np.all((size > 0) & np.isfinite(size)):
        raise JaxfrkError(f"`cellsize` must be a positive number, or one per axis; got {cellsize!r}.")
    return np.ones(axes) * size


def _positive(table: pd.DataFrame, name: str) -> np.ndarray:
    values = numbers(select(table, [name])[name])
    if not np.all(values > 0):
        raise JaxfrkError(f"Column {name!r} of the BAUs is not positive in {rows(table.index[~(values > 0)])}.")
    return values
