"""Where to centre basis functions."""

import math

import numpy as np
from numpy.typing import NDArray

from jaxfrk.geometry.icosahedron import geodesic
from jaxfrk.geometry.manifolds import AbstractManifold, Sphere, Stereographic, coordinates

_SAMPLE = 50_000
_ROUNDS = 3


def regular(sites: NDArray[np.floating], manifold: AbstractManifold, across: int) -> NDArray[np.floating]:
    """Return a square lattice with `across` nodes along the sites' longest side, or about as many over the globe."""
    if isinstance(manifold, Sphere):
        if (projection := Stereographic.around(sites, manifold.radius)) is None:
            return coordinates(geodesic(max(round(across / 3), 1)))
        return projection.invert(_lattice(projection.embed(sites), across))
    return _lattice(sites, across)


def following(sites: NDArray[np.floating], manifold: AbstractManifold, count: int) -> NDArray[np.floating]:
    """Choose at most `count` of these distinct sites: spread over all of them, and closer where they are dense.

    Each next one is the farthest from those before it, and then all move towards the middle of their nearest sites.
    """
    from scipy.spatial import KDTree  # slow to import

    if count >= len(sites):
        return sites
    sites = sites[np.lexsort(sites.T)[:: math.ceil(len(sites) / max(_SAMPLE, 2 * count))]]
    embedded = manifold.embed(sites)
    tree, chosen = KDTree(embedded), [0]
    distance = np.linalg.norm(embedded - embedded[0], axis=1)
    while len(chosen) < count:
        chosen.append(farthest := int(distance.argmax()))
        near = tree.query_ball_point(embedded[farthest], distance[farthest])
        distance[near] = np.minimum(distance[near], np.linalg.norm(embedded[near] - embedded[farthest], axis=1))
    picked = np.array(chosen)
    for _ in range(_ROUNDS):
        group = KDTree(embedded[picked]).query(embedded)[1]
        middles = np.column_stack([np.bincount(group, axis) for axis in embedded.T]) / np.bincount(group)[:, None]
        picked = np.unique(tree.query(middles)[1])
    return sites[picked]


def nested_knots(points: NDArray[np.floating], levels: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Halve points again and again. Return the places of `count` for each region, and each cut's axis and position.

    Each knot is the point of its region that lies farthest from all the knots before it.
    """
    regions, chosen, cuts = [(np.arange(len(points)), np.full(len(points), np.inf))], [], []
    for members, distance in regions:
        for _ in range(count):
            chosen.append(members[farthest := distance.argmax()])
            distance = np.minimum(distance, np.linalg.norm(points[members] - points[members[farthest]], axis=1))
            distance[farthest] = -1
        if len(regions) < 2**levels - 1:
            members, distance = members[distance >= 0], distance[distance >= 0]
            along = points[members, axis := np.ptp(points[members], axis=0).argmax()]
            halves = np.array_split(np.argsort(along, kind="stable"), 2)
            cuts.append((axis, (along[halves[0][-1]] + along[halves[1][0]]) / 2))
            regions += [(members[half], distance[half]) for half in halves]
    return np.array(chosen), np.reshape(cuts, (-1, 2))


def _lattice(sites: NDArray[np.floating], across: int) -> NDArray[np.floating]:
    lower, upper = sites.min(axis=0), sites.max(axis=0)
    spacing = (upper - lower).max() / (across - 1)
    shape = np.ceil((upper - lower) / spacing - 1e-6).astype(int) + 1
    return (lower + upper) / 2 + spacing * (np.indices(shape).reshape(len(shape), -1).T - (shape - 1) / 2)
