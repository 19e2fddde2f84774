"""Hexagonal cells, in the plane and on the sphere."""

import math
from typing import Self

import numpy as np
import shapely
from numpy.typing import NDArray

from jaxfrk.geometry.cells import AbstractCells, Outlines
from jaxfrk.geometry.icosahedron import hexagon_centres
from jaxfrk.geometry.manifolds import Euclidean, Sphere, coordinates, directions
from jaxfrk.geometry.polygons import Shapes, unwrapped
from jaxfrk.linalg.static import static_record


def plane_hexagons(lower: NDArray[np.floating], upper: NDArray[np.floating], spacing: float) -> Outlines:
    """Cover a box with hexagons whose centres are `spacing` apart."""
    unit = spacing / 2 * np.array([1, 1 / math.sqrt(3)])  # every corner is a whole number of these from `lower`
    column, row = np.indices(np.ceil((upper - lower) / unit / [2, 3]).astype(int) + 1).reshape(2, -1)
    centres = np.column_stack([2 * column - row % 2, 3 * row])
    corners = np.array([[1, -1], [1, 1], [0, 2], [-1, 1], [-1, -1], [0, -2]])
    return Outlines.of(Euclidean(), shapely.polygons(lower + (centres[:, None] + corners) * unit))


@static_record
class GlobalHexagons(AbstractCells):
    """The points of the sphere nearest to each centre of an icosahedral grid of aperture 3.

    Attributes:
        others: The centres of the grid's other cells.
    """

    others: NDArray[np.floating]

    @classmethod
    def of(cls, sphere: Sphere, level: int) -> Self:
        """Build all 10 · 3ᵏ + 2 cells."""
        units = hexagon_centres(level)
        a, b, c = units[:, None], (corners := _corners(units)), np.roll(corners, 1, axis=1)
        excess = 2 * np.arctan2(np.abs(np.sum(a * np.cross(b, c), axis=2)), 1 + np.sum(a * b + b * c + c * a, axis=2))
        return cls(sphere, coordinates(units), sphere.radius**2 * excess.sum(axis=1), np.zeros((0, 2)))

    def locate(self, points: NDArray[np.floating]) -> NDArray[np.integer]:
        from scipy.spatial import KDTree  # slow to import

        nearest = KDTree(directions(np.r_[self.centres, self.others])).query(directions(points))[1]
        return np.where(nearest < len(self.centres), nearest, -1)

    def polygons(self) -> Shapes:
        corners = _corners(directions(np.r_[self.centres, self.others]))[: len(self.centres)]
        return unwrapped(shapely.polygons(coordinates(corners)), jump=180 + 1e-6)

    def subset(self, keep: NDArray[np.bool_]) -> Self:
        return type(self)(self.manifold, self.centres[keep], self.areas[keep], np.r_[self.others, self.centres[~keep]])


def _corners(units: NDArray[np.floating]) -> NDArray[np.floating]:
    """Return the corners of each cell in turn, cells × 6 × 3. A pentagon repeats one."""
    from scipy.spatial import ConvexHull

    hull = ConvexHull(units)
    cell, corner = hull.simplices.ravel(), hull.equations[:, :3].repeat(3, axis=0)
    east = np.cross([0, 0, 1], units)[cell]
    bearing = np.arctan2(np.sum(np.cross(units[cell], east) * corner, axis=1), np.sum(east * corner, axis=1))
    count = np.bincount(cell)[:, None]
    return corner[np.lexsort((bearing, cell))][count.cumsum()[:, None] - count + np.minimum(np.arange(6), count - 1)]
