"""Bases by name, sized from the data."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Array

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.basis.concatenated import Concatenated
from jaxfrk.basis.fourier import Fourier
from jaxfrk.basis.moran import Moran
from jaxfrk.basis.predictive import MultiResolution, PredictiveProcess
from jaxfrk.basis.radial import Radial
from jaxfrk.basis.shapes import SHAPES, shape_of
from jaxfrk.basis.tents import Tents
from jaxfrk.basis.wavelets import Wavelets
from jaxfrk.basis.wrappers import Projected
from jaxfrk.defaults.geography import Geography
from jaxfrk.defaults.lattices import Sizing, choose_sizing, global_tents, single_lattice, stepped
from jaxfrk.defaults.memory import check_functions
from jaxfrk.encoding.columns import check_choice
from jaxfrk.errors import JaxfrkError, warn
from jaxfrk.geometry.manifolds import Metric, Sphere
from jaxfrk.geometry.mesh import Mesh
from jaxfrk.geometry.placement import following, regular
from jaxfrk.geometry.sites import label_sites, neighbours

KINDS = ["splines", "tents", *SHAPES, "fourier", "wavelets", "moran", "predictive_process", "mra"]
MOST_DENSE = 1000  # functions, where the basis or the prior is dense
_MOST_COMPACT = 8000  # radial functions or wavelets
_KNOTS = 12  # at least, in each region of a multi-resolution approximation
_MOST_MORAN = 200
_PER_SITE = 4
_CROWDED_SITES, _CROWDED_SHARE = 30, 0.05
_RATIO = 3  # of the spacings of successive resolutions


def named_basis(kind: str | None, geography: Geography, resolution: float, most: float = math.inf) -> AbstractBasis:
    """Build a basis of one kind, or the default one, with at most about `most` functions at resolution 1."""
    manifold, d = geography.manifold, geography.sites.shape[1]
    if kind is not None:
        check_choice("basis", kind, KINDS)
    elif isinstance(manifold, Metric) or most < math.inf:
        kind = "bisquare"
    scale, most = min(resolution, 1e4) ** d, min(most, geography.budget)
    if kind in SHAPES:
        most = min(most, most_radials(kind, geography))
        check_functions(8 * most * scale, resolution)
        return place_radials(kind, geography, most * scale, None, True, None)
    if kind == "moran":
        count = min(round(min(len(geography.anchors) / 3, _MOST_MORAN, most) * scale), len(geography.anchors) // 2)
        return Moran(geography.anchors, max(count, 1), geography.covariates, manifold=manifold)
    if kind == "predictive_process":
        knots = following(geography.sites, manifold, round(min(min(most, MOST_DENSE) * scale, geography.count)) + 1)
        return PredictiveProcess("exponential", knots, manifold.distance(knots[:1], knots).max() / 5, manifold)  # type: ignore[arg-type]
    if kind == "mra":
        wanted = min(min(most, _MOST_COMPACT) * scale, len(sites := geography.sites))
        check_functions(8 * wanted, resolution)
        levels = max(math.floor(math.log2(wanted / _KNOTS + 1)), 1)
        reach, each = manifold.distance(sites[:1], sites).max() / 5, max(int(wanted / (2**levels - 1)), 1)
        return MultiResolution("exponential", sites, reach, manifold, levels=levels, knots=each)
    if (flat := geography.projected()) is not None:
        return Projected(named_basis(kind, flat[1], resolution, most if kind else math.inf), flat[0])
    if isinstance(manifold, Sphere) and kind in (None, "tents"):
        return global_tents(geography, manifold, resolution)
    if isinstance(manifold, Sphere | Metric):
        raise JaxfrkError(f"The basis {kind!r} needs a flat region. Use a radial one, such as 'bisquare'.")
    return _on_a_box(kind, geography, resolution, most)


def _on_a_box(kind: str | None, geography: Geography, resolution: float, most: float) -> AbstractBasis:
    sites, d = geography.sites, geography.sites.shape[1]
    if kind in (None, "splines", "tents"):
        gap, whole = geography.gap(), kind == "tents" or geography.spacing is not None
        single = single_lattice(sites, gap) if geography.plain and kind is None else None
        sizing = single or (
            stepped(sites, gap) if geography.single else choose_sizing(sites, gap, geography.count, whole)
        )
        if geography.budget < math.inf:
            sizing = sizing.within(geography.budget)
        else:
            _check_crowding(sizing, geography)
        if single is None or resolution > 1:
            sizing.check(resolution)
        splines = sizing.scaled(resolution).basis()
        if kind != "tents":
            return splines
        levels = np.split(splines.centres(), np.cumsum(splines.sizes[:-1]))
        return Concatenated([Tents(Mesh.delaunay(vertices)) for vertices in levels])
    longest = np.ptp(sites, axis=0).max()
    margin = longest * (0.2 if kind == "fourier" else 0.05)
    lower, upper = sites.min(axis=0) - margin, sites.max(axis=0) + margin
    sides = (upper - lower) / (upper - lower).max()
    most = min(most, MOST_DENSE if kind == "fourier" else _MOST_COMPACT, _PER_SITE * geography.count)
    across = min(resolution, 1e4) * (most / sides.prod()) ** (1 / d)
    check_functions(8 * across**d * sides.prod(), resolution)
    if kind == "fourier":
        return Fourier(lower, upper, max(round(across / 2), 2))
    depth = max(math.floor(math.log2(across / 3)), 1)
    return Wavelets(lower, upper, np.maximum(np.round(across * sides / 2**depth), 1), depth)


def most_radials(shape: str | Callable[[Array], Array], geography: Geography) -> int:
    """Return how many functions of a shape an automatic basis may have."""
    compact = shape_of(shape).compact and not isinstance(geography.manifold, Metric)
    return min(_MOST_COMPACT if compact else MOST_DENSE, _PER_SITE * geography.count)


def _check_crowding(sizing: Sizing, geography: Geography) -> None:
    basis = sizing.basis()
    fullest = np.bincount(label_sites(np.floor((geography.anchors - basis.origin) / basis.spacing))[1]).max()
    if fullest > max(_CROWDED_SITES, _CROWDED_SHARE * len(geography.anchors)):
        warn(
            f"{fullest:,} of the {len(geography.anchors):,} sites fall in one cell of the basis, so the map cannot tell"
            " them apart. Look for a wrong coordinate far from the others, or fit distant regions separately."
        )


def place_radials(
    shape: str | Callable[[Array], Array],
    geography: Geography,
    most: float,
    resolutions: int | None,
    on_lattices: bool,
    aperture: float | None,
) -> Concatenated:
    """Place resolutions, finest first: 3, 9, 27, … across, or by default as fine as `most` functions allow."""
    d, manifold = geography.sites.shape[1], geography.manifold

    if resolutions is not None:
        check_functions(float(_RATIO) ** min(resolutions * d, 60) * 8)
        spans = [_RATIO**level for level in range(resolutions, 0, -1)]
    else:
        most = max(most, 2 * _RATIO**d)
        share = len(regular(geography.sites, manifold, 30)) / 30**d if on_lattices else 1
        finest = max((most * (1 - _RATIO**-d) / share) ** (1 / d), _RATIO)
        spans = list(itertools.takewhile(lambda span: span >= 2, (round(finest / _RATIO**k) for k in range(30))))
    return radials_across(shape, geography, spans, on_lattices, aperture)


def radials_across(
    shape: str | Callable[[Array], Array],
    geography: Geography,
    spans: Sequence[int],
    on_lattices: bool = True,
    aperture: float | None = None,
) -> Concatenated:
    """Place resolutions with these numbers of functions across, finest first."""
    d, manifold = geography.sites.shape[1], geography.manifold
    parts: list[Radial] = []
    for across in spans[:1] if shape == "thin_plate" else spans:
        nodes = (
            regular(geography.sites, manifold, across)
            if on_lattices
            else following(geography.sites, manifold, across**d)
        )
        scale = neighbours(nodes, manifold, d if on_lattices else 2 * d)[1][:, -1]
        if shape == "thin_plate":  # has no scale of its own, so one resolution serves
            scale = manifold.distance(nodes[:1], nodes).max()
        if not parts or len(nodes) < parts[-1].size:
            parts.append(Radial(shape, nodes, scale * (aperture or shape_of(shape).aperture), manifold))
    return Concatenated(parts)
