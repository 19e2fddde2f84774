"""The coordinates that a model or a set of cells uses: their names, their manifold and their reference system."""

import dataclasses
import re
from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxfrk.encoding.columns import check_choice, listing
from jaxfrk.encoding.places import Places, Reference, common_reference, geometry_column, read_places, reference_of
from jaxfrk.encoding.times import Clock
from jaxfrk.errors import JaxfrkError, warn
from jaxfrk.geometry.manifolds import AbstractManifold, Euclidean, Sphere, Stereographic
from jaxfrk.io.missing import Sign, without_codes
from jaxfrk.io.systems import LATITUDE, LONGITUDE, are_equivalent, east_first, in_units, unit_of

Coords: TypeAlias = str | Sequence[str] | None
Manifold: TypeAlias = str | AbstractManifold | None

MOST_AXES = 20
_AXES = {"line": 1, "plane": 2, "sphere": 2}
_UNNAMED = re.compile(r"value|band_?(1|data)?|layer|__xarray_dataarray_variable__", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Frame:
    """How to read places from a table.

    Attributes:
        named: Whether the user chose the names, so that they mean columns.
    """

    coords: tuple[str, ...]
    named: bool
    manifold: AbstractManifold
    reference: Reference | None
    clock: Clock | None = None

    @classmethod
    def choose(
        cls,
        tables: Mapping[str, pd.DataFrame],
        coords: Coords,
        manifold: Manifold,
        cells: "Frame | None" = None,
        implied: AbstractManifold | None = None,
    ) -> "Frame":
        """Settle the frame of tables, given by name, beside that of any BAUs and the manifold of any basis."""
        names = (coords,) if isinstance(coords, str) else None if coords is None else tuple(coords)
        names = names or next(filter(None, (table.attrs.get("coords") for table in tables.values())), None)
        if names is None and any(geometry_column(table) is None for table in tables.values()):
            if cells is None and (axes := next(filter(None, (x.attrs.get("axes") for x in tables.values())), None)):
                raise JaxfrkError(
                    f"The axes of the cube, {listing(axes, 20)}, cannot be told apart: none of their names or"
                    " attributes says which is east and which is north. Name them, as in coords=('x', 'y')."
                )
            if cells is None:
                raise JaxfrkError("Name the coordinate columns, as in coords=('x', 'y'), or pass a GeoDataFrame.")
            names = cells.coords
        if (
            names is not None
            and not 1 <= len({name for name in names if isinstance(name, str)}) == len(names) <= MOST_AXES
        ):
            raise JaxfrkError(f"`coords` needs from 1 to {MOST_AXES} different column names; got {list(names)}.")

        references = {owner: reference_of(table, names or (), names is not None) for owner, table in tables.items()}
        reference = common_reference(references | ({"the BAUs": cells.reference} if cells else {}))
        if isinstance(implied, Stereographic):
            implied = Sphere(implied.radius)
        on_the_globe = reference and reference.geographic and len(names or "xy") == 2
        default = implied or (cells.manifold if cells else None) or (Sphere() if on_the_globe else None)
        space = _resolve(manifold, default or Euclidean(), len(names or "xy"))
        for owner, other in (("`basis`", implied), ("`baus`", cells.manifold if cells else None)):
            if other is not None and other.spherical != space.spherical:
                raise JaxfrkError(f"Only one of the fit and {owner} is on the sphere. Give both the same `manifold`.")
        unnamed = cells.coords if cells else ("lon", "lat") if space.spherical else ("x", "y")
        if cells and len(cells.coords) != len(names or "xy"):
            raise JaxfrkError(f"The BAUs have {len(cells.coords)} coordinates, and the data {len(names or 'xy')}.")
        return cls(names or unnamed, names is not None, space, reference)

    def read(self, table: pd.DataFrame) -> Places:
        """Read the places of a table, which must not state another reference system."""
        common_reference({"the fit": self.reference, "the new data": reference_of(table, self.coords, self.named)})
        places = read_places(table, self.coords, self.named, self.manifold.spherical)
        if self.clock is None:
            return places
        times = self.clock.read(table)
        return places._replace(missing=places.missing.assign(**{self.clock.column: np.isnan(times[:, 0])}), times=times)

    def read_without_codes(self, table: pd.DataFrame) -> Places:
        """Read the places of a table. A coordinate such as −9999 counts as missing, with a warning."""
        return self.read(without_codes(table, dict.fromkeys(self.coords, Sign.DIGITS)))

    @property
    def time(self) -> tuple[str, ...]:
        """The name of any column of times."""
        return () if self.clock is None else (self.clock.column,)

    @property
    def surface(self) -> AbstractManifold:
        """The manifold on which areas are measured."""
        return self.manifold if self.manifold.spherical else Euclidean()


def _resolve(manifold: Manifold, default: AbstractManifold, axes: int) -> AbstractManifold:
    if manifold is None:
        manifold = default
    if not isinstance(manifold, AbstractManifold):
        check_choice("manifold", manifold, _AXES)
    name = manifold if isinstance(manifold, str) else "sphere" if manifold.spherical else None
    if name is not None and _AXES[name] != axes and not (name == "sphere" and axes > 2):
        raise JaxfrkError(f"The {name} has {_AXES[name]} coordinates, but `coords` names {axes}.")
    if isinstance(manifold, AbstractManifold):
        return manifold
    return Euclidean() if name != "sphere" else default if default.spherical else Sphere()


def matched(table: pd.DataFrame, frame: Frame, covariates: Collection[str], others: Collection[str]) -> pd.DataFrame:
    """Give a raster the names and the units that a fit reads. `others` are its further columns, which are no bands."""
    if not (own := table.attrs.get("coords")):
        return table
    names, crs = east_first(frame.coords), table.attrs.get("crs")
    if len(own) == len(names) and not set(names) & set(table.columns):
        table, own = table.rename(columns=dict(zip(own, names, strict=True))), names
        table.attrs["coords"] = names
    if crs and frame.reference and frame.reference.known and set(own) == set(names):
        unit = unit_of(frame.reference.name)
        if unit != unit_of(crs) and are_equivalent(in_units(crs, unit), frame.reference.name):
            table = table.assign(**{name: table[name] * (unit_of(crs) / unit) for name in own})
            table.attrs["crs"] = frame.reference.name
    lacking, used = [name for name in covariates if name not in table.columns], {*own, *names, *covariates, *others}
    bands = [
        name
        for name, dtype in table.dtypes.items()
        if dtype.kind in "fiu" and name not in used and not (LONGITUDE.match(name) or LATITUDE.match(name))
    ]
    if len(lacking) != 1 or len(bands) != 1:
        return table
    if not _UNNAMED.fullmatch(bands[0]):
        warn(f"The raster has no {lacking[0]!r}. Its one band, {bands[0]!r}, is taken for that.")
    return table.rename(columns={bands[0]: lacking[0]})
