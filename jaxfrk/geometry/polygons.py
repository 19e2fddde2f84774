"""Arrays of shapely polygons: their areas, and points that stand for them.

On the sphere, an edge is a straight line in longitude and latitude, as in GeoJSON.
"""

import math

import numpy as np
import shapely
from numpy.typing import NDArray

from jaxfrk.geometry.manifolds import AbstractManifold, Sphere

Shapes = NDArray[np.object_]

NUDGE = 1e-7 * np.array([1, 0.618])  # of a cell; a centre on a shared edge then falls in one polygon alone
_EMPTIEST_BOX = 16  # nodes tried for each that falls inside


def unwrapped(polygons: Shapes, jump: float = 270.0) -> Shapes:
    """Redraw polygons of longitude and latitude so that none is torn at a meridian, each starting in [−180, 180).

    An edge that spans more than `jump` degrees, but not all 360, goes the short way. A ring that then circles
    the globe is closed over the nearer pole.
    """
    polygons, bounds = polygons.copy(), shapely.bounds(polygons)
    for place in np.flatnonzero(bounds[:, 2] - bounds[:, 0] > jump):
        parts = []
        for part in shapely.get_parts(polygons[place]):
            shell, *holes = (_unwrapped_ring(shapely.get_coordinates(ring), jump) for ring in shapely.get_rings(part))
            west = shell[:, 0].min()
            parts.append(shapely.Polygon(shell, [hole - [(hole[:, 0].min() - west) // 360 * 360, 0] for hole in holes]))
        polygons[place] = shapely.MultiPolygon(parts)
    points, owner = shapely.get_coordinates(polygons, return_index=True)
    points[:, 0] -= ((shapely.bounds(polygons)[:, 0].round(9) + 180) // 360 * 360)[owner]
    return shapely.set_coordinates(shapely.force_2d(polygons), points.round(9))


def _unwrapped_ring(ring: NDArray[np.floating], jump: float) -> NDArray[np.floating]:
    step = np.diff(ring[:, 0], prepend=ring[0, 0])
    turns = np.cumsum(np.sign(step) * ((np.abs(step) > jump) & (np.abs(step) < 360 - 1e-6)))
    ring = ring - np.outer(turns, [360, 0])
    pole = math.copysign(90, ring[:, 1].mean())
    return np.r_[ring, [[ring[-1, 0], pole], [ring[0, 0], pole]]] if turns[-1] else ring


def areas(polygons: Shapes, manifold: AbstractManifold) -> NDArray[np.floating]:
    """Return the areas, in the square of the manifold's unit of distance."""
    if not isinstance(manifold, Sphere):
        return shapely.area(polygons)

    def equal_area(points: NDArray[np.floating]) -> NDArray[np.floating]:
        return manifold.radius * np.column_stack([np.deg2rad(points[:, 0]), np.sin(np.deg2rad(points[:, 1]))])

    return shapely.area(shapely.transform(shapely.segmentize(polygons, 0.5), equal_area))


def inner_points(polygons: Shapes) -> NDArray[np.floating]:
    """Return each centroid, or another point inside the polygon where that is not."""
    points = shapely.centroid(polygons)
    outside = ~shapely.contains(polygons, points)
    points[outside] = shapely.point_on_surface(polygons[outside])
    return shapely.get_coordinates(points)


def lattice_cells(
    polygons: Shapes, origin: NDArray[np.floating], spacing: float
) -> tuple[NDArray[np.integer], NDArray[np.floating]]:
    """List the centres of an endless square lattice that lie in each polygon, beside that polygon's number."""
    parts, owner = shapely.get_parts(polygons, return_index=True)
    first, last = np.floor((shapely.bounds(parts).reshape(-1, 2, 2) - origin) / spacing).transpose(1, 0, 2)
    part, nodes = _inside(parts, origin + first * spacing, np.full(first.shape, spacing), last - first + 1)
    return owner[part], nodes


def quadrature(
    polygons: Shapes, counts: NDArray[np.floating], manifold: AbstractManifold
) -> tuple[NDArray[np.integer], NDArray[np.floating], NDArray[np.floating]]:
    """Spread about `counts` nodes over each polygon. Return each node's polygon, coordinates and share of area."""
    parts, owner = shapely.get_parts(polygons, return_index=True)
    lower, upper = shapely.bounds(parts).reshape(-1, 2, 2).transpose(1, 0, 2)
    boxed = np.bincount(owner, (upper - lower).prod(axis=1))
    step = np.sqrt(np.maximum(shapely.area(polygons), boxed / _EMPTIEST_BOX) / counts)[owner, None]
    shape = np.clip(np.ceil((upper - lower) / step - 1e-6), 1, np.ceil(counts[owner, None]))
    part, nodes = _inside(parts, lower, (upper - lower) / shape, shape)
    missed = np.setdiff1d(np.arange(len(parts)), part)
    part, nodes = np.r_[part, missed], np.r_[nodes, inner_points(parts[missed])]
    return owner[part], nodes, shared_out(areas(parts, manifold), part, nodes, manifold)


def shared_out(
    totals: NDArray[np.floating], owner: NDArray[np.integer], nodes: NDArray[np.floating], manifold: AbstractManifold
) -> NDArray[np.floating]:
    """Divide areas among nodes that are evenly spaced in their coordinates."""
    density = np.cos(np.deg2rad(nodes[:, 1])) if manifold.spherical else np.ones(len(nodes))
    return totals[owner] * density / np.bincount(owner, density)[owner]


def _inside(
    parts: Shapes, corner: np.ndarray, step: np.ndarray, shape: np.ndarray
) -> tuple[NDArray[np.integer], NDArray[np.floating]]:
    """Lay a lattice over each polygon, and keep the centres of its cells that are inside."""
    shape = shape.astype(np.int64)
    count = shape.prod(axis=1)
    part = np.repeat(np.arange(len(parts)), count)
    index = np.column_stack(np.divmod(np.arange(len(part)) - (count.cumsum() - count)[part], shape[part, 1]))
    nodes = corner[part] + (index + 0.5) * step[part]
    shapely.prepare(parts)
    inside = shapely.contains_xy(parts[part], nodes + NUDGE * step[part])
    return part[inside], nodes[inside]
