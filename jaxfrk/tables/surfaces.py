"""Priors that change across the map: a variance or a range that varies, and barriers."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.basis.splines import Splines
from jaxfrk.basis.warped import find_warped
from jaxfrk.basis.wrappers import Projected, unwrapped
from jaxfrk.errors import JaxfrkError, explaining, warn
from jaxfrk.geometry.barriers import linked_nodes
from jaxfrk.geometry.sites import label_sites
from jaxfrk.linalg.static import replaced
from jaxfrk.priors.abstract import AbstractPrior
from jaxfrk.priors.lattice import Lattice
from jaxfrk.priors.varying_range import VaryingRange
from jaxfrk.priors.varying_variance import VaryingVariance
from jaxfrk.tables.baus import BAUs
from jaxfrk.tables.columns import check_choice, count, numbers, select
from jaxfrk.tables.frame import Frame
from jaxfrk.tables.places import as_outline, common_reference, geometry_column, oriented, reference_of
from jaxfrk.tables.survey import Survey

Varying: TypeAlias = str | Sequence[str] | Mapping[str, str | Sequence[str] | None] | None

_SPREAD = 0.6  # of the log of a standard deviation or a range, before the data
_SITES_PER_WAVE, _WAVES = 50, (8, 48)
_NEIGHBOURS = 6
_RANGE = 0.1  # of the longest side: where that of a single lattice starts


@dataclasses.dataclass(frozen=True)
class Surfaces:
    """What a user has asked to vary.

    Attributes:
        drivers: The covariates behind each quantity. Without any, a coarse basis drives it.
        samples: For each covariate, the points where it is known and its values there.
    """

    drivers: dict[str, list[str]]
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
        drivers = {quantity: _listed(names) for quantity, names in asked.items()}
        samples = {name: _sample(name, list(tables), frame, baus) for names in drivers.values() for name in names}
        return cls(drivers, samples, None if barrier is None else _barrier(barrier, frame))

    @property
    def whole(self) -> bool:
        """Whether they need lattices that are not pruned."""
        return "range" in self.drivers or self.barrier is not None

    def trimmed(self, basis: AbstractBasis) -> AbstractBasis:
        """With a barrier, drop the coarse lattices of an automatic basis, whose functions would reach across it."""
        if self.barrier is not None and isinstance(basis, Projected):
            return replaced(basis, basis=self.trimmed(basis.basis))
        keep = self.barrier is None or not isinstance(basis, Splines)
        return basis if keep else replaced(basis, grids=unwrapped(basis).grids[:1])

    def applied(self, prior: AbstractPrior, basis: AbstractBasis, survey: Survey, automatic: bool) -> AbstractPrior:
        """Wrap a stationary prior."""
        if not self.drivers and self.barrier is None:
            return prior
        if (warped := find_warped(basis)) is not None:
            if self.samples or self.barrier is not None:
                raise JaxfrkError("A warp moves the basis away from a `barrier` or covariates. Use one or the other.")
            basis, survey = warped.basis, survey.filling(np.array(warped.lower), np.array(warped.upper))
        if (centres := basis.centres()) is None:
            raise JaxfrkError("`varying` and `barrier` need functions with centres. Leave `basis` out.")
        centres, designs = np.asarray(centres), {}
        for quantity, names in self.drivers.items():
            columns = [_spread_out(*self.samples[name], centres, basis) for name in names]
            waves = [] if names else [_waves(basis.manifold.embed(centres), basis.manifold.embed(survey.sites), survey)]
            designs[quantity] = np.column_stack(columns + waves), tuple(names)
        if self.whole:
            if not (isinstance(prior, Lattice) and isinstance(unwrapped(basis), Splines)):
                raise JaxfrkError(
                    "A barrier or a varying range needs the default basis and prior, on a line, a plane, a volume or a"
                    " region of the sphere. Leave `basis` and `prior` out, or let only the variance vary."
                )
            if automatic and len(prior.shapes) == 1:
                prior = replaced(prior, log_range=np.log([_RANGE * max(prior.shapes[0])]))
            linked = None if self.barrier is None else _links(self.barrier, centres, prior, survey)
            prior = VaryingRange(prior, *designs.get("range", ()), linked=linked)
        return VaryingVariance(prior, *designs["variance"]) if "variance" in designs else prior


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


def _spread_out(points: np.ndarray, values: np.ndarray, centres: np.ndarray, basis: AbstractBasis) -> np.ndarray:
    """Interpolate by inverse squared distances."""
    from scipy.spatial import KDTree  # slow to import

    embed = basis.manifold.embed
    distance, nearest = KDTree(embed(points)).query(embed(centres), min(_NEIGHBOURS, len(points)))
    weights = (distance / distance[:, -1:] + 1e-6) ** -2
    return np.sum(weights * values[nearest], axis=1) / weights.sum(axis=1)


def _waves(centres: np.ndarray, sites: np.ndarray, survey: Survey) -> np.ndarray:
    """Return the longest cosines on the box of the sites, scaled so that their random sum is a smooth surface."""
    number, d = int(np.clip(survey.count // _SITES_PER_WAVE, *_WAVES)), sites.shape[1]
    sides = np.maximum(np.ptp(sites, axis=0), 1e-9 * np.ptp(sites, axis=0).max())
    orders = np.indices([number + 1] * d).reshape(d, -1).T[1:]
    squares = np.sum((orders * sides.max() / sides) ** 2, axis=1)
    chosen = np.argsort(squares, kind="stable")[:number]
    unit = np.clip((centres - sites.min(axis=0)) / sides, 0, 1)
    waves = math.prod(np.cos(np.pi * np.outer(unit[:, axis], orders[chosen, axis])) for axis in range(d))
    variances = (4 + squares[chosen]) ** (-(1 + d) / 2)
    return waves * _SPREAD * np.sqrt(2.0 ** np.count_nonzero(orders[chosen], axis=1) * variances / variances.sum())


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


def _links(barrier: shapely.Geometry, centres: np.ndarray, prior: Lattice, survey: Survey) -> np.ndarray:
    if inland := int(shapely.contains_xy(barrier, *survey.anchors.T).sum()):
        warn(f"`barrier` holds {count(inland, 'site')}. It should be the land, which the data lie around.")
    levels = zip(np.split(centres, np.cumsum(prior.sizes[:-1])), prior.shapes, strict=True)
    with explaining("`barrier` cannot be used."):
        if not barrier.intersects(shapely.box(*centres.min(axis=0), *centres.max(axis=0))):
            raise ValueError("It lies outside the map. Give it in the units of `coords`.")
        return np.concatenate([linked_nodes(nodes.reshape(*shape, 2), barrier) for nodes, shape in levels])
