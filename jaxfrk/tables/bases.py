"""Bases by name, sized from the data."""

import math
import numbers
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.basis.concatenated import Concatenated
from jaxfrk.basis.fourier import Fourier
from jaxfrk.basis.moran import Moran
from jaxfrk.basis.predictive import PredictiveProcess
from jaxfrk.basis.radial import Radial
from jaxfrk.basis.shapes import SHAPES, shape_of
from jaxfrk.basis.tents import Tents
from jaxfrk.basis.wavelets import Wavelets
from jaxfrk.basis.wrappers import Normalised, Projected
from jaxfrk.errors import JaxfrkError, explaining, warn
from jaxfrk.geometry.continuum import ALL_NODES, Continuum
from jaxfrk.geometry.manifolds import Metric, Sphere
from jaxfrk.geometry.mesh import Mesh
from jaxfrk.geometry.placement import following
from jaxfrk.geometry.sites import label_sites
from jaxfrk.tables.columns import Tables, by_name, check_choice
from jaxfrk.tables.frame import Coords, Frame, Manifold
from jaxfrk.tables.globe import global_tents
from jaxfrk.tables.lattices import Sizing, choose_sizing, single_lattice
from jaxfrk.tables.memory import check_functions, check_resolution
from jaxfrk.tables.radials import place_radials
from jaxfrk.tables.survey import Survey

KINDS = ["splines", "tents", *SHAPES, "fourier", "wavelets", "moran", "predictive_process"]
MOST_DENSE = 1000  # functions, where the basis or the prior is dense
_MOST_COMPACT = 8000  # radial functions or wavelets
_MOST_MORAN = 200
_PER_SITE = 4
_CROWDED_SITES, _CROWDED_SHARE = 30, 0.05


def auto_basis(
    shape: str | Callable[[Array], Array],
    data: Tables,
    coords: Coords = None,
    *,
    manifold: Manifold = None,
    resolutions: int | None = None,
    regular: bool = True,
    aperture: float | None = None,
    prune: float | None = None,
    normalise: bool = False,
) -> AbstractBasis:
    """Place radial functions over data, in several resolutions, for `fit(basis=...)`.

    Args:
        shape: `"bisquare"`, `"wendland"`, `"gaussian"`, `"exponential"`, `"matern32"`, `"thin_plate"`, or a
            JAX function of distance / scale.
        data: As in `fit`.
        coords: As in `fit`.
        manifold: As in `fit`.
        resolutions: How many: the coarsest has 3 functions across, and each next one 3 times as many. By
            default the finest follows from the number of sites.
        regular: Centre them on lattices, or else on sites of the data.
        aperture: Each scale, in spacings of the centres. The default suits the shape.
        prune: Keep only the functions whose values at the sites sum to more than this.
        normalise: Divide the values at each point by their Euclidean length.
    """
    if not callable(shape):
        check_choice("shape", shape, SHAPES)
    if not (resolutions is None or (isinstance(resolutions, numbers.Integral) and resolutions > 0)):
        raise JaxfrkError(f"`resolutions` must be a positive integer; got {resolutions!r}.")
    tables = by_name(data)
    frame = Frame.choose(tables, coords, manifold)
    places = list(map(frame.read, tables.values()))
    sites = anchors = np.concatenate([part.points[~part.missing.any(axis=1)] for part in places])
    if len(polygons := np.concatenate([part.polygons[part.areal] for part in places])):
        cover = Continuum.for_data(anchors[:0], polygons, frame.surface).over(polygons, ALL_NODES)
        sites = np.r_[anchors, cover.coords]
    survey = Survey.of(sites[label_sites(sites)[0]], anchors, None, frame.manifold)
    if len(survey.anchors) < 2:
        raise JaxfrkError("Too few rows: a basis needs at least two distinct sites.")
    with jax.enable_x64(True), explaining("The basis cannot be built."):
        basis = place_radials(shape, survey, _most(shape, survey), resolutions, regular, aperture)
        if prune is not None:
            basis = Concatenated([part.pruned(survey.sites, prune) for part in basis.parts if isinstance(part, Radial)])
    return Normalised(basis) if normalise else basis


def named_basis(kind: str | None, survey: Survey, resolution: float, most: float = math.inf) -> AbstractBasis:
    """Build a basis of one kind, or the default one, with at most about `most` functions at resolution 1."""
    manifold, d = survey.manifold, survey.sites.shape[1]
    if kind is not None:
        check_choice("basis", kind, KINDS)
    elif isinstance(manifold, Metric) or most < math.inf:
        kind = "bisquare"
    scale, most = min(resolution, 1e4) ** d, min(most, survey.budget)
    if kind in SHAPES:
        most = min(most, _most(kind, survey))
        check_functions(8 * most * scale, resolution)
        return place_radials(kind, survey, most * scale, None, True, None)
    if kind == "moran":
        count = min(round(min(len(survey.anchors) / 3, _MOST_MORAN, most) * scale), len(survey.anchors) // 2)
        return Moran(survey.anchors, max(count, 1), survey.covariates, manifold=manifold)
    if kind == "predictive_process":
        knots = following(survey.sites, manifold, round(min(min(most, MOST_DENSE) * scale, survey.count)) + 1)
        return PredictiveProcess("exponential", knots, manifold.distance(knots[:1], knots).max() / 5, manifold)
    if (flat := survey.projected()) is not None:
        return Projected(named_basis(kind, flat[1], resolution, most if kind else math.inf), flat[0])
    if isinstance(manifold, Sphere) and kind in (None, "tents"):
        return global_tents(survey, manifold, resolution)
    if isinstance(manifold, Sphere | Metric):
        raise JaxfrkError(f"The basis {kind!r} needs a flat region. Use a radial one, such as 'bisquare'.")
    return _on_a_box(kind, survey, resolution, most)


def _on_a_box(kind: str | None, survey: Survey, resolution: float, most: float) -> AbstractBasis:
    sites, d = survey.sites, survey.sites.shape[1]
    if kind in (None, "splines", "tents"):
        gap, whole = survey.gap(), kind == "tents" or survey.spacing is not None
        single = single_lattice(sites, gap) if survey.plain and kind is None else None
        sizing = single or choose_sizing(sites, gap, survey.count, whole)
        if survey.budget < math.inf:
            sizing = sizing.within(survey.budget)
        else:
            _check_crowding(sizing, survey)
        if single is None or resolution > 1:
            check_resolution(sizing, resolution)
        splines = sizing.scaled(resolution).basis()
        if kind != "tents":
            return splines
        levels = np.split(splines.centres(), np.cumsum(splines.sizes[:-1]))
        return Concatenated([Tents(Mesh.delaunay(vertices)) for vertices in levels])
    longest = np.ptp(sites, axis=0).max()
    margin = longest * (0.2 if kind == "fourier" else 0.05)
    lower, upper = sites.min(axis=0) - margin, sites.max(axis=0) + margin
    sides = (upper - lower) / (upper - lower).max()
    most = min(most, MOST_DENSE if kind == "fourier" else _MOST_COMPACT, _PER_SITE * survey.count)
    across = min(resolution, 1e4) * (most / sides.prod()) ** (1 / d)
    check_functions(8 * across**d * sides.prod(), resolution)
    if kind == "fourier":
        return Fourier(lower, upper, max(round(across / 2), 2))
    depth = max(math.floor(math.log2(across / 3)), 1)
    return Wavelets(lower, upper, np.maximum(np.round(across * sides / 2**depth), 1), depth)


def _most(shape: str | Callable[[Array], Array], survey: Survey) -> int:
    compact = shape_of(shape).compact and not isinstance(survey.manifold, Metric)
    return min(_MOST_COMPACT if compact else MOST_DENSE, _PER_SITE * survey.count)


def _check_crowding(sizing: Sizing, survey: Survey) -> None:
    basis = sizing.basis()
    fullest = np.bincount(label_sites(np.floor((survey.anchors - basis.origin) / basis.spacing))[1]).max()
    if fullest > max(_CROWDED_SITES, _CROWDED_SHARE * len(survey.anchors)):
        warn(
            f"{fullest:,} of the {len(survey.anchors):,} sites fall in one cell of the basis, so the map cannot tell"
            " them apart. Look for a wrong coordinate far from the others, or fit distant regions separately."
        )
