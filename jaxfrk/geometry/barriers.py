"""Which neighbours on a lattice a barrier separates."""

import numpy as np
import scipy.sparse
import shapely
from numpy.typing import NDArray

_FRINGE = 2  # steps inland; a spline centred that far in can still reach the water
_DETOUR = 4  # steps through the water that still count as near


def linked_nodes(nodes: NDArray[np.floating], barrier: shapely.Geometry) -> NDArray[np.bool_]:
    """Say whether each node of an a × b × 2 lattice is joined to the next along each axis, as ab × 2.

    Water is whatever the barrier's polygons and lines leave. A node just inland stands for the nearest one in the
    water, and the rest of the land is a region of its own.
    """
    from scipy.sparse.csgraph import dijkstra  # slow to import

    shapely.prepare(barrier)
    points, labels = nodes.reshape(-1, 2), np.arange(nodes.size // 2).reshape(nodes.shape[:2])
    start, stop = np.r_[labels[:-1].ravel(), labels[:, :-1].ravel()], np.r_[labels[1:].ravel(), labels[:, 1:].ravel()]
    axis = (stop - start == 1).astype(int)
    land = shapely.intersects_xy(barrier, *points.T)
    wet = ~shapely.intersects(barrier, shapely.linestrings(np.stack([points[start], points[stop]], axis=1)))

    def graph(chosen: NDArray[np.bool_]) -> scipy.sparse.csr_array:
        half = scipy.sparse.csr_array((chosen[chosen], (start[chosen], stop[chosen])), (labels.size,) * 2)
        return half + half.T

    if land.all():
        raise ValueError("It covers the whole map. Give the land, not the water.")
    water = np.flatnonzero(~land)
    root = dijkstra(graph(land[start] | land[stop]), True, water, True, True, _FRINGE, min_only=True)[2]
    near = scipy.sparse.linalg.matrix_power(graph(wet) + scipy.sparse.eye_array(labels.size, dtype=bool), _DETOUR)
    a, b = root[start], root[stop]
    shore = (a >= 0) & (b >= 0) & (near.tocsr()[np.maximum(a, 0), np.maximum(b, 0)] > 0)
    linked = np.zeros((labels.size, 2), bool)
    linked[start, axis] = np.where(land[start] | land[stop], shore | ((a < 0) & (b < 0)), wet)
    return linked
