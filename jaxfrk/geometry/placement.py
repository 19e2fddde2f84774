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


def _lattice(sites: NDArray[np.floating], across: int) -> NDArray[np.floating]:
    lower, upper = sites.min(axis=0), sites.max(axis=0)
    spacing = (upper - lower).max() / (across - 1)
    shape = np.ceil((upper - lower) / spacing - 1e-6).astype(int) + 1
    return (lower + upper) / 2 + spacing * (np.indices(shape).reshape(len(shape), -1).T - (shape - 1) / 2)
