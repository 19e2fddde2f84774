"""Regular grids of cells over a region, and the lattice behind a table of centres."""

import math

import numpy as np
import shapely
from numpy.typing import NDArray

from jaxfrk.geometry.cells import AbstractCells, Rectangles, meeting
from jaxfrk.geometry.hexagons import GlobalHexagons, plane_hexagons
from jaxfrk.geometry.manifolds import AbstractManifold, Sphere, canonical, western_edge
from jaxfrk.geometry.polygons import Shapes
from jaxfrk.geometry.sites import label_sites

MOST_CELLS = 2_000_000
_CONCAVITY = 0.15  # as shapely's `ratio`: 0 hugs the points, 1 is the convex hull
_OFF_LATTICE = 0.02  # of a cell, for coordinates that were rounded


def grid_over(
    lower: NDArray[np.floating], upper: NDArray[np.floating], size: np.ndarray, hexagons: bool, space: AbstractManifold
) -> AbstractCells:
    """Cover a box with cells. Hexagons on the sphere cover all of it, at the level nearest in area to size²."""
    if hexagons and isinstance(space, Sphere):
        level = max(round(math.log(4 * math.pi / np.deg2rad(size).prod() / 10, 3)), 0)
        _check_count(10 * 3.0**level)
        return GlobalHexagons.of(space, level)
    if space.spherical:
        size = np.array([360, 180]) / np.maximum(np.round(np.array([360, 180]) / size), 1)
        lower = np.floor((lower + np.array([180, 90])) / size + 1e-9) * size - [180, 90]
    shape = np.maximum(np.ceil((upper - lower) / size - 1e-9), 1)
    _check_count(shape.prod())
    if hexagons:
        return plane_hexagons(lower, upper, size[0])
    return Rectangles.of(space, lower, size, np.indices(shape.astype(int)).reshape(len(shape), -1).T)


def hull(points: NDArray[np.floating], size: np.ndarray, concave: bool) -> shapely.Geometry:
    """Return a hull of points in the plane, to within a tenth of a cell."""
    thinned = shapely.multipoints(points[label_sites(np.floor(10 * points / size))[0]])
    return shapely.concave_hull(thinned, _CONCAVITY) if concave else shapely.convex_hull(thinned)


def clipped(cells: AbstractCells, regions: Shapes, points: NDArray[np.floating]) -> AbstractCells:
    """Keep the cells that hold one of the points, or overlap one of the regions by more than an edge."""
    outlines = cells.polygons()
    corners, owner = shapely.get_coordinates(outlines, return_index=True)
    middles = shapely.get_coordinates(shapely.centroid(outlines))[owner]
    shrunk = shapely.set_coordinates(outlines, corners + 1e-6 * (middles - corners))
    kept = np.r_[meeting(regions, shrunk, cells.manifold, "intersects")[1], cells.locate(points)]
    return cells.subset(np.isin(np.arange(len(outlines)), kept))


def lattice_of(centres: NDArray[np.floating], size: np.ndarray | None, space: AbstractManifold) -> Rectangles:
    """Return the cells of the regular lattice that these centres lie on."""
    if space.spherical:
        centres = np.column_stack([canonical(centres * [1, 0], western_edge(centres * [1, 0]))[:, 0], centres[:, 1]])
    steps = np.array([_step(column) for column in centres.T]) if size is None else size
    if np.isnan(steps).any():
        raise ValueError("The cells lie in one row, so their size is unknown. Pass `cellsize`.")
    position = (centres - centres.min(axis=0)) / steps
    if np.abs(position - position.round()).max() > _OFF_LATTICE or (position.max(axis=0) + 1).prod() > 2**40:
        raise ValueError("The centres do not lie on a regular grid. Pass the right `cellsize`, or give polygons.")
    return Rectangles.of(space, centres.min(axis=0) - steps / 2, steps, position.round().astype(np.int64))


def _step(values: NDArray[np.floating]) -> float:
    gaps = np.diff(np.unique(values))
    gaps = gaps[gaps > 1e-9 * gaps.sum()]
    return gaps.sum() / np.round(gaps / gaps[gaps < 1.5 * gaps.min()].mean()).sum() if len(gaps) else math.nan


def _check_count(cells: float) -> None:
    if cells > MOST_CELLS:
        raise ValueError(f"The grid would have {cells:,.0f} cells, and the limit is {MOST_CELLS:,}. Raise `cellsize`.")
