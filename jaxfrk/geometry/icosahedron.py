"""Evenly spread points on the sphere, from triangular lattices on the faces of an icosahedron."""

import itertools
import math

import numpy as np
from numpy.typing import NDArray

EDGE = 1.2  # the typical distance between neighbours on the unit sphere, times the number of divisions
_GOLDEN = (1 + math.sqrt(5)) / 2
_TURN = math.radians(11.25)  # the customary longitude of the first vertex


def geodesic(divisions: int, thinned: bool = False) -> NDArray[np.floating]:
    """Return the 10 n² + 2 unit vectors that divide each edge into n parts.

    `thinned` keeps the third of them that form a coarser lattice, turned by 30°; n must be a multiple of 3.
    """
    corners = np.array([np.roll([a, 0, b * _GOLDEN], k) for a in (1, -1) for b in (1, -1) for k in range(3)])
    corners = corners / np.linalg.norm(corners[0])
    corners[:, :2] = corners[:, :2] @ np.array([[1, math.tan(_TURN)], [-math.tan(_TURN), 1]]) * math.cos(_TURN)
    adjacent = corners @ corners.T > 0.4
    faces = np.array([face for face in itertools.combinations(range(12), 3) if adjacent[np.ix_(face, face)].all()])
    i, j = np.triu_indices(divisions + 1)
    weights = np.column_stack([i, j - i, divisions - j])
    weights = weights[(weights[:, 0] - weights[:, 1]) % 3 == 0] if thinned else weights
    vertices, weights = faces.repeat(len(weights), axis=0), np.tile(weights, (len(faces), 1))
    order = np.argsort(-weights, axis=1, kind="stable")
    vertices, weights = np.take_along_axis(vertices, order, 1), np.take_along_axis(weights, order, 1)
    # A point on an edge is the same on both its faces: the vertex of no weight does not count.
    key = np.ravel_multi_index((*(vertices * (weights > 0)).T, *weights.T[:2]), (12, 12, 12, *[divisions + 1] * 2))
    first = np.unique(key, return_index=True)[1]
    return _equal_area(corners[vertices[first]], weights[first] / divisions)


def hexagon_centres(level: int) -> NDArray[np.floating]:
    """Return the unit vectors of the 10 · 3ᵏ + 2 cells of the aperture-3 grid. Twelve are pentagons."""
    return geodesic(3 ** ((level + 1) // 2), thinned=level % 2 == 1)


def _equal_area(corners: NDArray[np.floating], weights: NDArray[np.floating]) -> NDArray[np.floating]:
    """Map descending barycentric weights to the sphere so that areas are kept (Snyder, 1992).

    The point lies in the sixth of its face between the centre, the first vertex and the middle of an edge.
    A ray from the centre cuts off the same share of both triangles, and so does the point's place on the ray.
    """
    centre, vertex, middle = (_unit(corners[:, :count].sum(axis=1)) for count in (3, 1, 2))
    reach = np.maximum(1 - 3 * weights[:, 2:], 1e-15)
    cut = np.tan(2 * (weights[:, 1:2] - weights[:, 2:]) / reach * math.pi / 60)
    side = np.sqrt((1 - _dot(centre, vertex)) / (1 + _dot(centre, vertex)))
    foot = _towards(vertex, middle, 2 * np.arctan(cut / side / (math.sin(math.pi / 5) - cut * math.cos(math.pi / 5))))
    return _towards(centre, foot, 2 * np.arcsin(reach * np.sqrt((1 - _dot(centre, foot)) / 2)))


def _towards(start: np.ndarray, end: np.ndarray, angle: np.ndarray) -> np.ndarray:
    return np.cos(angle) * start + np.sin(angle) * _unit(end - _dot(start, end) * start)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.sqrt(_dot(vectors, vectors))


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.sum(a * b, axis=1, keepdims=True)
