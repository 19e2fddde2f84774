"""Radial functions in several resolutions, placed automatically."""

import itertools
from collections.abc import Callable, Sequence

from jaxtyping import Array

from jaxfrk.basis.concatenated import Concatenated
from jaxfrk.basis.radial import Radial
from jaxfrk.basis.shapes import shape_of
from jaxfrk.geometry.placement import following, regular
from jaxfrk.geometry.sites import neighbours
from jaxfrk.tables.memory import check_functions
from jaxfrk.tables.survey import Survey

_RATIO = 3  # of the spacings of successive resolutions


def place_radials(
    shape: str | Callable[[Array], Array],
    survey: Survey,
    most: float,
    resolutions: int | None,
    on_lattices: bool,
    aperture: float | None,
) -> Concatenated:
    """Place resolutions, finest first: 3, 9, 27, … across, or by default as fine as `most` functions allow."""
    d, manifold = survey.sites.shape[1], survey.manifold

    if resolutions is not None:
        check_functions(float(_RATIO) ** min(resolutions * d, 60) * 8)
        spans = [_RATIO**level for level in range(resolutions, 0, -1)]
    else:
        most = max(most, 2 * _RATIO**d)
        share = len(regular(survey.sites, manifold, 30)) / 30**d if on_lattices else 1
        finest = max((most * (1 - _RATIO**-d) / share) ** (1 / d), _RATIO)
        spans = list(itertools.takewhile(lambda span: span >= 2, (round(finest / _RATIO**k) for k in range(30))))
    return radials_across(shape, survey, spans, on_lattices, aperture)


def radials_across(
    shape: str | Callable[[Array], Array],
    survey: Survey,
    spans: Sequence[int],
    on_lattices: bool = True,
    aperture: float | None = None,
) -> Concatenated:
    """Place resolutions with these numbers of functions across, finest first."""
    d, manifold = survey.sites.shape[1], survey.manifold
    parts: list[Radial] = []
    for across in spans[:1] if shape == "thin_plate" else spans:
        nodes = regular(survey.sites, manifold, across) if on_lattices else following(survey.sites, manifold, across**d)
        scale = neighbours(nodes, manifold, d if on_lattices else 2 * d)[1][:, -1]
        if shape == "thin_plate":  # has no scale of its own, so one resolution serves
            scale = manifold.distance(nodes[:1], nodes).max()
        if not parts or len(nodes) < parts[-1].size:
            parts.append(Radial(shape, nodes, scale * (aperture or shape_of(shape).aperture), manifold))
    return Concatenated(parts)
