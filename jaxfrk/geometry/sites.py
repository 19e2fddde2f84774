"""Host geometry of point sets: which points coincide, and how far apart they lie."""

import math

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from jaxfrk.geometry.manifolds import AbstractManifold

_NEIGHBOURS = 4
_SAMPLE = 5000
_ORDER_BITS = 30
_MOST_STRAYS, _SITES_PER_STRAY, _STRAY_RATIO = 10, 20, 4


def label_sites(coords: NDArray[np.floating]) -> tuple[NDArray[np.integer], NDArray[np.integer]]:
    """Number the distinct points in order of first appearance.

    Returns:
        The row where each first appears, and each row's number.
    """
    if coords.size and np.all(np.diff(np.sort(coords[:, 0])) > 0):  # as for scattered sites
        return np.arange(len(coords)), np.arange(len(coords), dtype=np.int32)
    order = np.lexsort(coords.T)
    ordered = coords[order]
    new = np.ones(len(coords), bool)
    new[1:] = np.any(ordered[1:] != ordered[:-1], axis=1)
    earliest = np.empty(len(coords), np.int32)
    earliest[order] = order[new][np.cumsum(new) - 1]
    is_first = earliest == np.arange(len(coords))
    return np.flatnonzero(is_first), (np.cumsum(is_first, dtype=np.int32) - 1)[earliest]


def strays(sites: NDArray[np.floating], manifold: AbstractManifold) -> NDArray[np.bool_]:
    """Mark the few of these distinct sites that lie several times as far from their middle as all the others."""
    points, most = np.asarray(manifold.embed(sites)), min(_MOST_STRAYS, len(sites) // _SITES_PER_STRAY)
    distance = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    farthest = np.sort(np.partition(distance, -most - 1)[-most - 1 :])
    gaps = np.flatnonzero(farthest[1:] > _STRAY_RATIO * farthest[:-1])
    return distance > farthest[gaps[0] if len(gaps) else -1]


def nearby_order(coords: NDArray[np.floating]) -> NDArray[np.integer]:
    """Sort points by nested cells, so that those in a run lie near each other and share what stays in the cache."""
    columns = np.ascontiguousarray(coords[:, :_ORDER_BITS].T)
    d, bits = len(columns), min(_ORDER_BITS // len(columns), 12)
    spaced = sum((np.arange(2**bits, dtype=np.int32) >> bit & 1) << d * bit for bit in range(bits))
    scale = (2**bits - 1) / (np.ptp(columns, axis=1).max() or 1)
    cells = (((column - column.min()) * scale).astype(np.intp) for column in columns)
    return np.argsort(sum(np.take(spaced, cell, mode="clip") << axis for axis, cell in enumerate(cells)))


def evenly_chosen(points: NDArray[np.floating], count: int) -> NDArray[np.floating]:
    """Return at least `count` points and under twice as many, or all. The choice does not depend on their order."""
    return points if len(points) < 2 * count else points[np.lexsort(points.T)[:: len(points) // count]]


def typical_spacing(sites: NDArray[np.floating], axes: int | None = None, probes: int = _SAMPLE) -> float:
    """Return the side of the cell that a typical one of these distinct sites has to itself.

    It is the median over some `probes`, so for clustered data it describes the clusters, not the gaps. `axes`
    is the dimension of the surface that they lie on, if they do not fill their space.
    """
    from scipy.spatial import KDTree  # slow to import, and prediction does not need it

    count, d = len(sites), axes or sites.shape[1]
    rank = min(_NEIGHBOURS, count - 1)
    distance = KDTree(sites, balanced_tree=False).query(evenly_chosen(sites, probes), [rank + 1])[0]
    ball = math.pi ** (d / 2) / math.gamma(d / 2 + 1)
    return float(np.median(distance)) * (ball / rank) ** (1 / d)


def neighbours(
    sites: NDArray[np.floating], manifold: AbstractManifold, count: int
) -> tuple[NDArray[np.integer], NDArray[np.floating]]:
    """Return the `count` nearest others of each of two or more sites, and their distances on the manifold."""
    from scipy.spatial import KDTree

    embedded = manifold.embed(sites)
    nearest = KDTree(embedded).query(embedded, list(range(2, min(count + 1, len(sites)) + 1)))[1]
    return nearest, manifold.distance(sites[:, None], sites[nearest])


def neighbour_graph(sites: NDArray[np.floating], manifold: AbstractManifold) -> scipy.sparse.csr_array:
    """Join each site to those about as near as its d-th nearest: on a square lattice, to 2d others."""
    n, d = sites.shape
    if n == 1:
        return scipy.sparse.csr_array((1, 1))
    nearest, distance = neighbours(sites, manifold, 3 * d)
    near = distance <= 1.3 * distance[:, :d].max(axis=1, keepdims=True)
    rows, columns = near.nonzero()[0], nearest[near]
    graph = scipy.sparse.csr_array(((rows != columns) * 1.0, (rows, columns)), (n, n))
    return ((graph + graph.T) > 0).astype(float)


def hash_sites(coords: NDArray[np.floating]) -> NDArray[np.uint32]:
    """Return 30 bits for each point that depend on nothing else."""
    state = np.zeros(len(coords), np.uint64)
    for column in (np.asarray(coords, np.float64) + 0.0).T:
        for part in (np.ascontiguousarray(column).view(np.uint64), state >> np.uint64(29)):
            state = ((state ^ part) + ((state ^ part) >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return (state >> np.uint64(34)).astype(np.uint32)
