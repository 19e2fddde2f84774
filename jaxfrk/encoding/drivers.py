"""What makes a field change across the map: the covariates behind its variance or range, and barriers."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray

from jaxfrk.encoding.baus import BAUs
from jaxfrk.encoding.columns import check_choice, numbers, select
from jaxfrk.encoding.frame import Frame
from jaxfrk.encoding.places import as_outline, common_reference, geometry_column, oriented, reference_of
from jaxfrk.errors import JaxfrkError
from jaxfrk.geometry.sites import label_sites

Varying: TypeAlias = str | Sequence[str] | Mapping[str, str | Sequence[str] | None] | None


@dataclasses.dataclass(frozen=True)
class Drivers:
    """What a user has asked to vary.

    Attributes:
        columns: The covariates behind each quantity. Without any, a coarse basis drives it.
        samples: For each covariate, the points where it is known and its values there.
    """

    columns: dict[str, list[str]]
    samples: dict[str, tuple[NDArray[np.floating], NDArray[np.floating]]]
    barrier: shapely.Geometry | None

    @classmethod
    def of(
        cls, varying: Varying, barrier: Any, tables: Iterable[pd.DataFrame], frame: Frame, baus: BAUs | None
    ) -> Self:
        """Check the options of `fit`, and read what they name."""
        asked = varying if isinstance(varying, Mapping) else dict.fromkeys(_listed(varying))
        for quantity in asked:
            check_choice("varying quantity", quantity, ["variance", "range"])
        columns = {quantity: _listed(names) for quantity, names in asked.items()}
        samples = {name: _sample(name, list(tables), frame, baus) for names in columns.values() for name in names}
        return cls(columns, samples, None if barrier is None else _barrier(barrier, frame))

    @property
    def whole(self) -> bool:
        """Whether they need lattices that are not pruned."""
        return "range" in self.columns or self.barrier is not None


def _listed(names: Any) -> list[str]:
    return [] if names is None else list(names) if isinstance(names, list | tuple | set) else [names]


def _sample(name: str, tables: list[pd.DataFrame], frame: Frame, baus: BAUs | None) -> tuple[np.ndarray, np.ndarray]:
    if baus is not None and name in baus._columns:
        points, values = baus._cells.centres, numbers(baus._columns[name])
    else:
        points = np.concatenate([frame.read(table).points for table in tables])
        values = np.concatenate([numbers(select(table, [name])[name]) for table in tables])
    known = np.isfinite(values + points.sum(axis=1))
    first, site = label_sites(points[known])
    means = np.bincount(site, values[known]) / np.bincount(site)
    if len(means) < 2 or np.ptp(means) == 0:
        raise JaxfrkError(f"Column {name!r} is the same everywhere, so nothing can vary with it. Name another.")
    return points[known][first], (means - means.mean()) / means.std()


def _barrier(barrier: Any, frame: Frame) -> shapely.Geometry:
    if len(frame.coords) != 2:
        raise JaxfrkError(f"A barrier needs two coordinates, but `coords` names {len(frame.coords)}.")
    table = as_outline(barrier)
    common_reference({"the data": frame.reference, "the barrier": reference_of(table, (), False)})
    shapes = None if (column := geometry_column(table)) is None else column.dropna().to_numpy(object)
    if shapes is None or not np.any(shapely.length(shapes) > 0):
        raise JaxfrkError("`barrier` needs polygons or lines: a shapely geometry, or a GeoDataFrame.")
    land = shapely.union_all(shapely.make_valid(shapes))
    return land if reference_of(table, (), False) is None else oriented(land, frame.coords)
