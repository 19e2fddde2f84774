"""The default basis for global data: tents on geodesic meshes, sized like the lattices of the plane."""

import math

import numpy as np
from numpy.typing import NDArray

from jaxfrk.basis.concatenated import Concatenated
from jaxfrk.basis.tents import Tents
from jaxfrk.geometry.icosahedron import EDGE, geodesic
from jaxfrk.geometry.manifolds import Sphere, coordinates, directions
from jaxfrk.geometry.mesh import Mesh
from jaxfrk.geometry.sites import neighbours
from jaxfrk.tables.lattices import budget_for, rung
from jaxfrk.tables.memory import check_functions
from jaxfrk.tables.survey import Survey

_EDGES_PER_GAP = 2.0
_BUDGET_SHARE = 0.4  # of the plane's: each step also factorises the prior
_COARSEST_DIVISIONS = 4
_WIDEST_RATIO = 24  # from one mesh to the next
_MOST_DIVISIONS = 256


def global_tents(survey: Survey, sphere: Sphere, resolution: float) -> Concatenated:
    """Build the meshes. Where the sites are too clustered for an even one, the finest is refined near them."""
    wanted = _EDGES_PER_GAP * EDGE * sphere.radius / survey.gap()
    budget = min(_BUDGET_SHARE * budget_for(survey.count, 2)[1], survey.budget)
    even = rung(min(wanted, math.sqrt(budget / 10)))
    check_functions(10 * (even * min(resolution, 1e4)) ** 2 / _BUDGET_SHARE, resolution)
    divisions = max(round(even * resolution), 2)
    finest = wanted * resolution if survey.spacing is None else 0
    vertices = _refined(survey.anchors, round(0.7 * divisions), finest, 10 * divisions**2)
    meshes = [Mesh.geodesic(divisions, sphere) if vertices is None else Mesh.delaunay(coordinates(vertices), sphere)]
    span = max(divisions / _COARSEST_DIVISIONS, 4)
    coarser = math.ceil(math.log(span, _WIDEST_RATIO))
    for level in range(1, coarser + 1):
        meshes.append(Mesh.geodesic(max(round(divisions / span ** (level / coarser)), 1), sphere))
    return Concatenated([Tents(mesh) for mesh in meshes])


def _refined(sites: NDArray[np.floating], divisions: int, wanted: float, budget: float) -> NDArray[np.floating] | None:
    """Halve a mesh near the crowded sites, for as long as it stays within the budget."""
    from scipy.spatial import KDTree  # slow to import

    gaps, best, vertices = neighbours(sites, Sphere(1.0), 4)[1][:, -1], None, geodesic(divisions)
    while 2 * divisions <= min(wanted, _MOST_DIVISIONS):
        finer, edge = geodesic(2 * divisions), EDGE / divisions
        near = KDTree(directions(sites[gaps < 2 * edge])).query(finer, distance_upper_bound=1.5 * edge)[0] < np.inf
        vertices = np.r_[vertices, finer[near][KDTree(vertices).query(finer[near])[0] > edge / 10]]
        if len(vertices) > budget or not near.any():
            break
        best, divisions = vertices, 2 * divisions
    return best
