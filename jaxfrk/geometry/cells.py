"""Finite sets of cells that do not overlap: basic areal units."""

import abc
import functools
import itertools
from typing import Self

import numpy as np
import scipy.sparse
import shapely
from numpy.typing import NDArray

from jaxfrk.geometry.cover import Cover
from jaxfrk.geometry.manifolds import AbstractManifold, canonical
from jaxfrk.geometry.polygons import NUDGE, Shapes, areas, inner_points, quadrature
from jaxfrk.linalg.static import Static, static_record

_NODES = 36  # in a polygon that holds no centre
_ALL_PROBES = 50_000  # points, that measure how far the cells cover some polygons
_EDGE = 1e-6  # of a cell; a point that close to one counts as inside


@static_record
class AbstractCells(Static):
    """Cells, each of which stands for the process at its centre."""

    manifold: AbstractManifold
    centres: NDArray[np.floating]
    areas: NDArray[np.floating]

    @abc.abstractmethod
    def locate(self, points: NDArray[np.floating]) -> NDArray[np.integer]:
        """Return each point's cell, or −1."""

    @abc.abstractmethod
    def polygons(self) -> Shapes:
        """Return the outlines."""

    @abc.abstractmethod
    def subset(self, keep: NDArray[np.bool_]) -> Self:
        """Keep some cells."""

    def at(self, points: NDArray[np.floating]) -> Cover:
        """Cover each point by its cell."""
        cell = self.locate(points)
        row = np.flatnonzero(cell >= 0)
        return Cover.of(row, self.centres[cell[row]], self.areas[cell[row]])._replace(cell=cell[row])

    def covered_shares(self, polygons: Shapes) -> NDArray[np.floating]:
        """Return about what share of each polygon's area lies in the cells."""
        count = np.clip(_ALL_PROBES // len(polygons), _NODES, 2000)
        owner, nodes, area = quadrature(polygons, np.full(len(polygons), count), self.manifold)
        inside = self.locate(canonical(nodes) if self.manifold.spherical else nodes) >= 0
        return np.bincount(owner, area * inside) / np.bincount(owner, area)

    def over(self, polygons: Shapes, budget: float = np.inf) -> Cover:
        """Cover each polygon by the cells whose centres it holds, or if there is none, by those that it meets."""
        nudge = NUDGE * np.ptp(self.centres, axis=0).max() / np.sqrt(len(self.centres))
        row, cell = meeting(polygons, shapely.points(self.centres + nudge), self.manifold, "contains")
        missed = np.setdiff1d(np.arange(len(polygons)), row)
        owner, nodes, share = quadrature(polygons[missed], np.full(len(missed), _NODES), self.manifold)
        found = self.at(canonical(nodes) if self.manifold.spherical else nodes)
        where = np.r_[row, missed[owner[found.row]]], np.r_[cell, found.cell]
        shape = len(polygons), len(self.centres)
        entries = scipy.sparse.csr_array((np.r_[self.areas[cell], share[found.row]], where), shape).tocoo()
        return Cover.of(entries.row, self.centres[entries.col], entries.data)._replace(cell=entries.col)


@static_record
class Rectangles(AbstractCells):
    """Some cells of a regular lattice, whose cell number zero has its lower corner at `origin`."""

    origin: NDArray[np.floating]
    spacing: NDArray[np.floating]
    index: NDArray[np.int64]

    @classmethod
    def of(cls, manifold: AbstractManifold, origin: np.ndarray, spacing: np.ndarray, index: np.ndarray) -> Self:
        """Find the centres and the areas."""
        lower, upper = _corners(manifold, origin, spacing, index)
        if not manifold.spherical:
            return cls(manifold, (lower + upper) / 2, np.full(len(index), spacing.prod()), origin, spacing, index)
        _, first, band = np.unique(index[:, 1], return_index=True, return_inverse=True)
        area = areas(shapely.box(*lower[first].T, *upper[first].T), manifold)[band]
        return cls(manifold, canonical((lower + upper) / 2), area, origin, spacing, index)

    def locate(self, points: NDArray[np.floating]) -> NDArray[np.integer]:
        shape, cell = self.index.max(axis=0) + 1, np.full(len(points), -1)
        labels = np.ravel_multi_index(tuple(self.index.T), shape)
        order = np.argsort(labels)
        for shift in itertools.product([_EDGE, -_EDGE], repeat=points.shape[1]):
            rest = np.flatnonzero(cell < 0)
            offset = points[rest] - self.origin + self.spacing * shift
            if self.manifold.spherical:
                offset[:, 0] %= 360
            index = np.floor(np.clip(offset / self.spacing, -1, shape)).astype(np.int64)
            label = np.ravel_multi_index(tuple(index.T), shape, mode="clip")
            nearest = order.take(np.searchsorted(labels, label, sorter=order), mode="clip")
            cell[rest] = np.where((self.index[nearest] == index).all(axis=1), nearest, -1)
        return cell

    def polygons(self) -> Shapes:
        lower, upper = _corners(self.manifold, self.origin, self.spacing, self.index)
        return shapely.box(*lower.T, *upper.T)

    def subset(self, keep: NDArray[np.bool_]) -> Self:
        return self.of(self.manifold, self.origin, self.spacing, self.index[keep])


@static_record
class Outlines(AbstractCells):
    """Any polygons, in the well-known binary format: number i is `binary[ends[i - 1] : ends[i]]`."""

    binary: NDArray[np.uint8]
    ends: NDArray[np.int64]

    @classmethod
    def of(cls, manifold: AbstractManifold, polygons: Shapes) -> Self:
        """Find the centres and the areas."""
        centres, encoded = inner_points(polygons), shapely.to_wkb(polygons)
        centres = canonical(centres) if manifold.spherical else centres
        binary, ends = np.frombuffer(b"".join(encoded), np.uint8), np.cumsum(list(map(len, encoded)))
        return cls(manifold, centres, areas(polygons, manifold), binary, ends)

    def locate(self, points: NDArray[np.floating]) -> NDArray[np.integer]:
        cell, point = meeting(self._polygons, shapely.points(points), self.manifold, "intersects")
        found = np.full(len(points), -1)
        np.maximum.at(found, point, cell)
        return found

    def polygons(self) -> Shapes:
        return self._polygons.copy()

    def subset(self, keep: NDArray[np.bool_]) -> Self:
        return self.of(self.manifold, self._polygons[keep])

    @functools.cached_property
    def _polygons(self) -> Shapes:
        return shapely.from_wkb([part.tobytes() for part in np.split(self.binary, self.ends[:-1])])


def meeting(polygons: Shapes, others: Shapes, manifold: AbstractManifold, predicate: str) -> NDArray[np.integer]:
    """List, 2 × pairs, the polygons and the other shapes for which a predicate holds at any turn of the globe."""
    tree = shapely.STRtree(others)
    turns = [-360, 0, 360] if manifold.spherical else [0]
    moved = (shapely.transform(polygons, lambda xy, turn=turn: xy + np.array([turn, 0])) for turn in turns)
    return np.hstack([tree.query(shapes, predicate) for shapes in moved])


def _corners(manifold: AbstractManifold, origin: np.ndarray, spacing: np.ndarray, index: np.ndarray) -> np.ndarray:
    corners = origin + spacing * np.array([index, index + 1])
    return np.clip(corners, [-np.inf, -90], [np.inf, 90]) if manifold.spherical else corners
