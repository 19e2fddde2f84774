"""Space without given cells."""

import math
from typing import Self

import numpy as np
import shapely
from numpy.typing import NDArray

from jaxfrk.geometry.cover import Cover
from jaxfrk.geometry.manifolds import AbstractManifold, Sphere, canonical
from jaxfrk.geometry.polygons import Shapes, areas, inner_points, lattice_cells, quadrature, shared_out
from jaxfrk.geometry.sites import label_sites, typical_spacing
from jaxfrk.linalg.static import Static, static_record

MOST_NODES = 40_000  # in one polygon
ALL_NODES = 300_000  # in the polygons of a fit, unless they are very many
_FEWEST_NODES = 64
_CELLS_ACROSS = 2, 8  # the fewest and the most, for a typical polygon
_COARSE_ACROSS, _COARSE_NODES = (3, 4), 4000
_CELLS_PER_GAP = 4  # between points
_PROBES = 64, 5000  # sites that measure the gap: for a quadrature alone, and where it also sets a grid
_STEPS_ACROSS = 500  # the most across the whole domain, in a quadrature


@static_record
class Continuum(Static):
    """Points stand for themselves and polygons are integrated numerically, or both use one endless square grid.

    The grid lets measurements that overlap share their fine-scale variation. A polygon too large for it, or any
    polygon without it, gets nodes of its own, weighted as if that variation were constant on squares of `spacing`.

    Attributes:
        step: The finest spacing of such nodes. Like `spacing`, it is in the units of the coordinates.
        origin: A corner of a cell of the grid, or None for no grid.
    """

    manifold: AbstractManifold
    spacing: float
    step: float
    origin: NDArray[np.floating] | None

    @classmethod
    def for_data(
        cls, points: NDArray[np.floating], polygons: Shapes, manifold: AbstractManifold, coarse: bool = False
    ) -> Self:
        """Choose the scales for measurements at these points and over these polygons.

        The grid is `coarse` for rows that will get a coarse basis, such as counts, or polygons in many periods.
        """
        sites, gap, extent = points[label_sites(points)[0]], math.inf, 0.0
        if len(sites) > 1:
            embedded = manifold.embed(sites)
            degrees = math.degrees(1 / manifold.radius) if isinstance(manifold, Sphere) else 1
            gap = degrees * typical_spacing(embedded, sites.shape[1], _PROBES[bool(len(polygons))])
            extent = degrees * np.ptp(embedded, axis=0).max()
        if not len(polygons):
            return cls(manifold, float(gap), float(max(gap / 2, extent / _STEPS_ACROSS)), None)
        area = shapely.area(polygons)
        side = math.sqrt(np.median(area))
        afforded = side / math.sqrt(area.sum())
        across = np.clip(math.floor(afforded * math.sqrt(ALL_NODES / 2)), *_CELLS_ACROSS)
        if coarse:
            across = min(across, np.clip(math.floor(afforded * math.sqrt(_COARSE_NODES)), *_COARSE_ACROSS))
        spacing = side / max(across, math.ceil(_CELLS_PER_GAP * side / gap))
        if manifold.spherical:
            spacing = 180 / math.ceil(180 / spacing - 1e-6)
        origin = np.array([-180.0, -90.0]) if manifold.spherical else shapely.total_bounds(polygons)[:2]
        return cls(manifold, float(spacing), float(spacing), origin)

    def at(self, points: NDArray[np.floating]) -> Cover:
        """Cover points."""
        return Cover.of(np.arange(len(points)), self._snapped(points))

    def over(self, polygons: Shapes, budget: float = math.inf) -> Cover:
        """Cover polygons. If that takes more than `budget` sites in all, the largest get fewer."""
        area = shapely.area(polygons)
        most = MOST_NODES if area.sum() <= budget * self.step**2 else max(budget / len(polygons), 16)
        parts, owner = shapely.get_parts(polygons, return_index=True)
        boxed = np.bincount(owner, shapely.area(shapely.envelope(parts)), len(polygons))
        gridded = (self.origin is not None) & (np.maximum(area, boxed / 16) <= most * self.spacing**2)

        counts = np.minimum(np.maximum(area[~gridded] / self.step**2, _FEWEST_NODES), most)
        row, nodes, share = quadrature(polygons[~gridded], counts, self.manifold)
        weight = np.bincount(row) * np.minimum(self.spacing**2 / area[~gridded], 1)
        own = Cover.of(row, canonical(nodes) if self.manifold.spherical else nodes, share)
        covers = [own._replace(fine_scale_weight=weight[row])]
        if self.origin is not None:
            chosen = polygons[gridded]
            row, nodes = lattice_cells(chosen, self.origin, self.spacing)
            missed = np.setdiff1d(np.arange(len(chosen)), row)
            row, nodes = np.r_[row, missed], self._snapped(np.r_[nodes, inner_points(chosen[missed])])
            covers.append(Cover.of(row, nodes, shared_out(areas(chosen, self.manifold), row, nodes, self.manifold)))
        return Cover.merged(covers, [np.flatnonzero(~gridded), np.flatnonzero(gridded)][: len(covers)])

    def _snapped(self, points: NDArray[np.floating]) -> NDArray[np.floating]:
        if self.origin is None:
            return points
        index = np.floor((points - self.origin) / self.spacing + 1e-9)
        if self.manifold.spherical:
            rows = round(180 / self.spacing)
            index = np.column_stack([index[:, 0] % (2 * rows), np.minimum(index[:, 1], rows - 1)])
        return self.origin + (index + 0.5) * self.spacing
