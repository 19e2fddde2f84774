"""Triangulations: segments on a line, triangles in the plane or on the sphere, tetrahedra in a volume."""

import functools
import math
from typing import Self

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from numpy.typing import NDArray

from jaxfrk.geometry.boxes import Boxes, Locator
from jaxfrk.geometry.icosahedron import geodesic
from jaxfrk.geometry.manifolds import AbstractManifold, Euclidean, Sphere, coordinates
from jaxfrk.linalg.arrays import like, take
from jaxfrk.linalg.static import Static, static_record

_CANDIDATES = 14  # simplices that the search for a point should test
_FLAT = 1e-7  # the least thickness of a simplex, relative to its size
_FILLER_CELLS = 6


@static_record
class Mesh(Static):
    """A mesh of segments, triangles or tetrahedra.

    It holds its vertices, in the manifold's coordinates, and the rows of vertices that form each simplex.
    """

    vertices: NDArray[np.floating]
    simplices: NDArray[np.int32]
    manifold: AbstractManifold = Euclidean()

    def __post_init__(self) -> None:
        object.__setattr__(self, "vertices", np.array(self.vertices, float))
        object.__setattr__(self, "simplices", np.sort(np.asarray(self.simplices, np.int32), axis=-1))
        if not isinstance(self.manifold, Euclidean | Sphere):
            raise ValueError("A mesh lies on a line, in the plane, in a volume or on the sphere.")
        if self.vertices.ndim != 2 or self.simplices.shape[1:] != (self.vertices.shape[1] + 1,):
            raise ValueError("A mesh needs n × d vertices, and d + 1 of their rows for each simplex.")
        if not np.array_equal(np.unique(self.simplices), np.arange(len(self.vertices))):
            raise ValueError("The simplices must use every vertex, numbered from 0. Remove repeated or unused ones.")
        if _flat(self._corners).any():
            raise ValueError(f"Simplex {_flat(self._corners).argmax()} of the mesh is flat. Remove it.")

    @classmethod
    def delaunay(cls, vertices: ArrayLike, manifold: AbstractManifold | None = None) -> Self:
        """Triangulate distinct points. On the sphere they must not all lie in one hemisphere."""
        from scipy.spatial import ConvexHull, Delaunay, QhullError  # slow to import

        points, manifold = np.asarray(vertices, float), manifold or Euclidean()
        embedded = manifold.embed(points)
        try:
            if manifold.spherical:
                hull = ConvexHull(embedded)
                if hull.equations[:, -1].max() >= 0:
                    raise ValueError("The vertices lie in one hemisphere. Use `Mesh.around`, which adds others.")
                simplices = hull.simplices
            elif points.shape[1] == 1:
                simplices = np.lib.stride_tricks.sliding_window_view(np.argsort(points[:, 0]), 2)
            else:
                simplices = Delaunay(points - points.mean(axis=0)).simplices
        except QhullError:
            raise ValueError("The vertices are too few, or lie on one line. Use `Mesh.around`.") from None
        return cls(points, simplices[~_flat(embedded[simplices])], manifold)

    @classmethod
    def around(cls, vertices: ArrayLike, manifold: AbstractManifold | None = None) -> Self:
        """Triangulate distinct points, followed by a few more that surround them."""
        from scipy.spatial import KDTree

        points, manifold = np.asarray(vertices, float), manifold or Euclidean()
        embedded = manifold.embed(points)
        step, d = np.ptp(embedded, axis=0).max() / _FILLER_CELLS, points.shape[1]
        if manifold.spherical:
            filler = coordinates(geodesic(4))
            step = max(step, np.abs(embedded).max() / 100)
        else:
            counts = np.ceil(np.ptp(points, axis=0) / step).astype(int) + 3
            filler = (np.indices(counts).reshape(d, -1).T - (counts - 1) / 2) * step
            filler += (points.min(axis=0) + points.max(axis=0)) / 2
        far = KDTree(embedded).query(manifold.embed(filler))[0] > 0.6 * step
        return cls.delaunay(np.concatenate([points, filler[far]]), manifold)

    @classmethod
    def geodesic(cls, divisions: int, manifold: Sphere | None = None) -> Self:
        """Cover the sphere with 10 n² + 2 vertices, about 69° / n apart."""
        return cls.delaunay(coordinates(geodesic(divisions)), manifold or Sphere())

    def locate(self, point: Float[Array, " d"]) -> tuple[Int[Array, " d+1"], Float[Array, " d+1"], Bool[Array, ""]]:
        """Return the vertices of a point's simplex, its barycentric weights, and whether it is in the mesh."""
        if point.shape != self.vertices.shape[1:]:
            raise ValueError(f"The mesh has {self.vertices.shape[1]} axes, but a point has shape {point.shape}.")
        embedded = self.manifold.embed(point * 1.0)
        candidates = self._locator(embedded)[0]
        # On the sphere a triangle is the cone through its vertices. Elsewhere a constant axis makes it one.
        ray = embedded if self.manifold.spherical else jnp.append(embedded - like(self.vertices[0], point), 1)
        weights = jnp.sum(take(like(self._inverses, point), candidates) * ray[None, None], axis=2)
        best = jnp.argmax(weights.min(axis=1))
        chosen = take(weights, best)
        inside = self.manifold.spherical | (chosen.min() > -jnp.sqrt(jnp.finfo(chosen.dtype).eps))
        chosen = jnp.where(inside, chosen / jnp.where(inside, chosen.sum(), 1), 0)
        return take(jnp.asarray(self.simplices), take(candidates, best)), chosen, inside

    def supports(self) -> Boxes:
        """Return a box around the simplices of each vertex."""
        order = np.argsort(self.simplices.ravel(), kind="stable")
        simplex = order // self.simplices.shape[1]
        start = np.unique(self.simplices.ravel()[order], return_index=True)[1]
        return np.minimum.reduceat(self._boxes[0][simplex], start), np.maximum.reduceat(self._boxes[1][simplex], start)

    def edges(self) -> tuple[NDArray[np.integer], NDArray[np.integer]]:
        """List every ordered pair of vertices within each simplex."""
        count = self.simplices.shape[1]
        return self.simplices.repeat(count, axis=1).ravel(), np.tile(self.simplices, count).ravel()

    @functools.cached_property
    def mass(self) -> np.ndarray:
        """Each vertex's share of the volume: the lumped mass matrix."""
        count = self.simplices.shape[1]
        return np.bincount(self.simplices.ravel(), _volumes(self._corners).repeat(count) / count)

    @property
    def spacing(self) -> float:
        """The side of the square or cube that a vertex has to itself, on average."""
        return float(self.mass.mean() ** (1 / self.vertices.shape[1]))

    def stiffness(self) -> scipy.sparse.csr_array:
        """Return the integrals of the products of the tent functions' gradients."""
        d = self.vertices.shape[1]
        differences = np.column_stack([-np.ones(d), np.eye(d)])
        local = differences.T @ np.linalg.inv(_gram(self._corners)) @ differences
        return scipy.sparse.csr_array(((local * _volumes(self._corners)[:, None, None]).ravel(), self.edges()))

    @functools.cached_property
    def _corners(self) -> NDArray[np.floating]:
        return self.manifold.embed(self.vertices)[self.simplices]

    @functools.cached_property
    def _inverses(self) -> NDArray[np.floating]:
        if self.manifold.spherical:
            return np.linalg.inv(self._corners.mT)
        return np.linalg.inv(np.insert(self._corners - self.vertices[0], self.vertices.shape[1], 1, axis=2).mT)

    @functools.cached_property
    def _boxes(self) -> Boxes:
        lower, upper = self._corners.min(axis=1), self._corners.max(axis=1)
        if not isinstance(self.manifold, Sphere):
            return lower, upper
        # A curved triangle lies between the flat one and that scaled to touch the sphere.
        scale = self.manifold.radius * np.linalg.norm(self._inverses.sum(axis=1), axis=1, keepdims=True)
        return np.minimum(lower, scale * lower), np.maximum(upper, scale * upper)

    @functools.cached_property
    def _locator(self) -> Locator:
        return Locator(*self._boxes, _CANDIDATES)


def _gram(corners: NDArray[np.floating]) -> NDArray[np.floating]:
    sides = corners[:, 1:] - corners[:, :1]
    return sides @ sides.mT


def _volumes(corners: NDArray[np.floating]) -> NDArray[np.floating]:
    return np.sqrt(np.abs(np.linalg.det(_gram(corners)))) / math.factorial(corners.shape[1] - 1)


def _flat(corners: NDArray[np.floating]) -> NDArray[np.bool_]:
    return _volumes(corners) <= _FLAT * np.ptp(corners, axis=1).max(axis=1) ** (corners.shape[1] - 1)
