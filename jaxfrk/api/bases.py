"""Placing radial functions over a table."""

import numbers
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.basis.concatenated import Concatenated
from jaxfrk.basis.radial import Radial
from jaxfrk.basis.shapes import SHAPES
from jaxfrk.basis.wrappers import Normalised
from jaxfrk.defaults.bases import most_radials, place_radials
from jaxfrk.defaults.geography import Geography
from jaxfrk.encoding.columns import Tables, by_name, check_choice
from jaxfrk.encoding.frame import Coords, Frame, Manifold
from jaxfrk.errors import JaxfrkError, explaining
from jaxfrk.geometry.continuum import ALL_NODES, Continuum
from jaxfrk.geometry.sites import label_sites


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
        data: The measurements, as in `fit`.
        coords: The columns that locate each row, as in `fit`.
        manifold: The line, the plane or the sphere, as in `fit`.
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
    places = list(map(frame.read_without_codes, tables.values()))
    sites = anchors = np.concatenate([part.points[~part.missing.any(axis=1)] for part in places])
    if len(polygons := np.concatenate([part.polygons[part.areal] for part in places])):
        cover = Continuum.for_data(anchors[:0], polygons, frame.surface).over(polygons, ALL_NODES)
        sites = np.r_[anchors, cover.coords]
    geography = Geography.of(sites[label_sites(sites)[0]], anchors, None, frame.manifold)
    if len(geography.anchors) < 2:
        raise JaxfrkError("Too few rows: a basis needs at least two distinct sites.")
    with jax.enable_x64(True), explaining("The basis cannot be built."):
        basis = place_radials(shape, geography, most_radials(shape, geography), resolutions, regular, aperture)
        if prune is not None:
            basis = Concatenated(
                [part.pruned(geography.sites, prune) for part in basis.parts if isinstance(part, Radial)]
            )
    return Normalised(basis) if normalise else basis
