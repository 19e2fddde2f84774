"""Where the rows of a table are: in coordinate columns, or in a column of points and polygons."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray
from shapely import GeometryType

from jaxfrk.encoding.columns import as_table, numbers, places_of, plain_labels, rows, select
from jaxfrk.errors import JaxfrkError
from jaxfrk.geometry.manifolds import canonical
from jaxfrk.geometry.polygons import Shapes, inner_points, unwrapped
from jaxfrk.io.systems import DEGREES, LATITUDE, LONGITUDE, are_equivalent, is_north_first, stated_system, system

_COLUMNS = "columns "


class Places(NamedTuple):
    """One place per row.

    Attributes:
        points: The point, or one inside the polygon. NaN where the row has neither.
        polygons: None in the other rows.
        missing: Which of the columns that were read each row lacks.
        times: As `Clock.read` gives them.
    """

    points: NDArray[np.floating]
    polygons: Shapes
    missing: pd.DataFrame
    times: NDArray[np.floating] | None = None

    @property
    def areal(self) -> NDArray[np.bool_]:
        """Mark the polygons."""
        return shapely.is_geometry(self.polygons)


@dataclasses.dataclass(frozen=True)
class Reference:
    """A coordinate reference system."""

    name: str
    geographic: bool

    @property
    def known(self) -> bool:
        """Whether the name is that of a system, and does not just say that some columns are in another."""
        return not self.name.startswith(_COLUMNS)


def as_outline(shapes: Any) -> pd.DataFrame:
    """Return a table of shapes, given that or one shapely geometry."""
    return as_table({"geometry": [shapes]} if isinstance(shapes, shapely.Geometry) else shapes)


def geometry_column(table: pd.DataFrame) -> pd.Series | None:
    """Return a GeoDataFrame's geometry, or a plain column of shapes named 'geometry'."""
    name = getattr(table, "active_geometry_name", None) or "geometry"
    if name not in table.columns:
        return None
    column = select(table, [name])[name]
    return column if column.dtype.name == "geometry" or shapely.is_geometry(column.to_numpy(object)).any() else None


def system_of(shapes: pd.Series) -> Any:
    """Return the pyproj system of a column of shapes, if it states one."""
    return stated_system(getattr(shapes.array, "crs", None))


def read_places(table: pd.DataFrame, coords: Sequence[str], named: bool, spherical: bool) -> Places:
    """Read and check the places. Columns that the user `named` come before a geometry of points alone."""
    column = geometry_column(table)
    if column is None or (named and _prefers_columns(table, column, coords)):
        points = np.column_stack([numbers(table.iloc[:, place]) for place in places_of(table, coords)])
        if spherical:
            _check_degrees(points, points, table.index, coords)
        missing = pd.DataFrame(np.isnan(points), table.index, plain_labels(coords))
        return Places(canonical(points) if spherical else points, np.full(len(table), None), missing)

    if len(coords) != 2:
        raise JaxfrkError(f"A geometry has two coordinates, but the model has {len(coords)}. Use columns instead.")
    shapes = oriented(_shapes(column), coords) if system_of(column) else _shapes(column)
    kind, bounds = shapely.get_type_id(shapes), shapely.bounds(shapes)
    if spherical:
        _check_degrees(bounds[:, :2], bounds[:, 2:], table.index, ("x", "y"))
    areal, points = kind > GeometryType.POINT, bounds[:, :2].copy()
    polygons = np.where(areal, shapes, np.full(len(shapes), None))
    if spherical:
        polygons[areal] = unwrapped(polygons[areal])
    if (invalid := areal & ~shapely.is_valid(polygons)).any():
        raise JaxfrkError(
            f"The polygon is invalid in {rows(table.index[invalid])}: {shapely.is_valid_reason(polygons[invalid][0])}."
            " Repair it, for instance with `make_valid(method='structure')`."
        )
    points[areal] = inner_points(polygons[areal])
    missing = pd.DataFrame({column.name: kind == GeometryType.MISSING}, table.index)
    return Places(canonical(points) if spherical else points, polygons, missing)


def oriented(shapes: Any, coords: Sequence[str]) -> Any:
    """Turn shapes on a map, which have the east first, to the order of the coordinates."""
    return shapely.transform(shapes, np.fliplr) if is_north_first(coords) else shapes


def reference_of(table: pd.DataFrame, coords: Sequence[str], named: bool) -> Reference | None:
    """Return the system that `read_places` reads this table in, if it states one."""
    column = geometry_column(table)
    if (column is None or system_of(column) is None) and table.attrs.get("crs"):
        own = table.attrs.get("coords") or coords
        if set(own) <= set(coords) or not set(coords) <= set(table.columns):
            return named_reference(table.attrs["crs"])
        degrees = any(map(LONGITUDE.search, coords)) and any(map(LATITUDE.search, coords))
        return Reference(DEGREES, True) if degrees else None  # other columns than the grid's own axes
    if column is None or (crs := system_of(column)) is None:
        return None
    if named and _prefers_columns(table, column, coords):
        own, given = shapely.bounds(_shapes(column))[:, :2], read_places(table, coords, True, False).points[:, :2]
        known = np.isfinite(own + given).all(axis=1)
        if not np.allclose(own[known], given[known], rtol=1e-6):
            return Reference(f"{_COLUMNS}{', '.join(coords)} beside a geometry in {crs.to_string()}", False)
    return Reference(crs.to_string(), crs.is_geographic)


def named_reference(name: str) -> Reference:
    """Look up a system such as "EPSG:28992"."""
    return Reference(system(name).to_string(), system(name).is_geographic)


def common_reference(references: dict[str, Reference | None]) -> Reference | None:
    """Return the one system that several things, given by name, are in."""
    stated = [(owner, reference) for owner, reference in references.items() if reference is not None]
    for owner, reference in stated[1:]:
        if not _equivalent(stated[0][1], reference):
            raise JaxfrkError(
                f"The coordinate reference systems differ: {stated[0][1].name} for {stated[0][0]}, and"
                f" {reference.name} for {owner}. Convert one with `to_crs`."
            )
    return stated[0][1] if stated else None


def looks_global(points: NDArray[np.floating], coords: Sequence[str], geographic: bool) -> bool:
    """Say whether these look like longitudes and latitudes that go more than half way around the globe."""
    if points.shape[1] != 2 or not len(points):
        return False
    (west, south), (east, north) = points.min(axis=0), points.max(axis=0)
    named = geographic or bool(LONGITUDE.search(coords[0]) and LATITUDE.search(coords[1]))
    wide = east - west > 180 if named else east - west > 300 and south < -45 and north > 45
    return bool(wide and west >= -180 and east <= 360 and south >= -90 and north <= 90)


def _prefers_columns(table: pd.DataFrame, column: pd.Series, coords: Sequence[str]) -> bool:
    has_columns = all(name in table.columns for name in coords)
    return has_columns and not (shapely.get_type_id(_shapes(column)) > GeometryType.POINT).any()


def _shapes(column: pd.Series) -> Shapes:
    """Return points and polygons, and None for a missing or empty value."""
    shapes = np.where(column.isna().to_numpy(), np.full(len(column), None), column.to_numpy(object))
    kinds = GeometryType.MISSING, GeometryType.POINT, GeometryType.POLYGON, GeometryType.MULTIPOLYGON
    wrong = column.notna().to_numpy() & ~shapely.is_geometry(shapes)
    if not wrong.any():
        shapes[shapely.is_empty(shapes)] = None
        wrong = ~np.isin(shapely.get_type_id(shapes), kinds)
    if wrong.any():
        raise JaxfrkError(
            f"Column {column.name!r} holds a {type(shapes[wrong][0]).__name__} in {rows(column.index[wrong])}. Use"
            " points and polygons; `buffer` turns other shapes into polygons."
        )
    points, owner = shapely.get_coordinates(shapes, return_index=True)
    if len(infinite := owner[np.isinf(points).any(axis=1)]):
        raise JaxfrkError(f"Column {column.name!r} is infinite in {rows(column.index[infinite])}. Correct it there.")
    shapes[(shapely.get_type_id(shapes) == GeometryType.POINT) & np.isnan(shapely.bounds(shapes)).any(axis=1)] = None
    return shapes


def check_longitude_first(coords: Sequence[str]) -> None:
    """Raise if the names of two coordinates on the sphere put the latitude first."""
    if LATITUDE.search(coords[0]) and LONGITUDE.search(coords[1]):
        raise JaxfrkError(f"On the sphere the longitude comes first. Use coords=({coords[1]!r}, {coords[0]!r}).")


def _check_degrees(lower: np.ndarray, upper: np.ndarray, index: pd.Index, coords: Sequence[str]) -> None:
    check_longitude_first(coords)
    for axis, noun, limit in ((1, "latitude", 90), (0, "longitude", 540)):
        beyond = np.maximum(np.abs(lower[:, axis]), np.abs(upper[:, axis])) > limit + 1e-9
        if beyond.any():
            raise JaxfrkError(
                f"The {noun} {coords[axis]!r} is beyond ±{limit} in {rows(index[beyond])}. The sphere takes the"
                " longitude and then the latitude, in degrees."
            )


def _equivalent(first: Reference, second: Reference) -> bool:
    return are_equivalent(first.name, second.name) if first.known and second.known else first == second
