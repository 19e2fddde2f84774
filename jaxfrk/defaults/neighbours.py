"""The default model with neighbours, and its rival starts."""

import dataclasses
from typing import Any

import numpy as np

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.basis.empty import Empty
from jaxfrk.basis.tensor import Tensor
from jaxfrk.defaults.effects import has_few_levels
from jaxfrk.defaults.geography import Geography
from jaxfrk.defaults.kernels import starting_kernels
from jaxfrk.defaults.memory import check_basis
from jaxfrk.defaults.priors import named_prior
from jaxfrk.defaults.problem import Choices, Problem
from jaxfrk.defaults.spatial import spatial_basis, starting_values
from jaxfrk.encoding.training import Training
from jaxfrk.engines.neighbours.exact import ALL_SITES
from jaxfrk.engines.neighbours.model import Vecchia
from jaxfrk.errors import explaining
from jaxfrk.features import Feature, Features
from jaxfrk.geometry.manifolds import Sphere, Stereographic
from jaxfrk.geometry.sites import label_sites
from jaxfrk.linalg.static import replaced
from jaxfrk.models.axes import Axes
from jaxfrk.priors.abstract import AbstractPrior

_TILE = 8  # on a line or a map; in more dimensions a tile has too much surface
_NEIGHBOURS = {_TILE: (24, 40), 1: (15, 23)}  # of a tile: where prediction uses all the sites, and where they are more
_MOST_FUNCTIONS = 200  # of a basis that is given by name


def wants_neighbours(training: Training | None, choices: Choices, asked: Features) -> bool:
    """Say whether they are asked for, or else whether they can serve and no option concerns a basis."""
    if choices.neighbours != "auto" or choices.basis == "none" or choices.kernel is not None:
        return Feature.NEIGHBOURS in asked or choices.kernel is not None
    plain = (choices.basis is None or isinstance(choices.basis, Empty)) and choices.prior is None
    if not (plain and choices.resolution == 1 and Vecchia.scope.allows(asked)):
        return False
    return training is None or Feature.MANY_AXES in asked or has_few_levels(training)


def neighbour_model(training: Training, choices: Choices) -> Problem:
    """Complete the model, with one rival for each further starting kernel."""
    (encoding, sample, _), frame = training.responses[0], training.frame
    data, manifold = sample.data(None), frame.manifold
    beta, variance, noise, _ = starting_values(sample, data, None)
    smooth, coords = _smooth(training, choices, variance / 2), np.asarray(data.coords)
    if isinstance(manifold, Sphere):  # a map, if one can show the region, has axes that mean east and north
        manifold = Stereographic.around(coords[:, :2], manifold.radius) or manifold
    time_unit = 1.0 if frame.clock is None or choices.kernel is None else float(frame.clock.step)
    axes = Axes(manifold, frame.clock is not None, time_unit=time_unit)
    tile = _TILE if coords.shape[1] <= 2 and choices.neighbours == "auto" else 1
    neighbours = _NEIGHBOURS[tile][len(coords) > ALL_SITES] if choices.neighbours == "auto" else int(choices.neighbours)
    sizes: Any = {"tile": tile, "neighbours": neighbours}
    variance /= 1 if smooth is None else 2
    kernels = starting_kernels(choices.kernel, axes.embed(coords), axes, (*frame.coords, *frame.time), variance)
    first, *rivals = (replaced(Vecchia(kernel, noise, beta, smooth=smooth, **sizes), axes=axes) for kernel in kernels)
    return Problem(first, data, [encoding], choices, rivals=rivals)


def _smooth(training: Training, choices: Choices, variance: float) -> tuple[AbstractBasis, AbstractPrior] | None:
    """Return a small basis and its prior, if either is asked for. With a time, its field lasts."""
    basis, prior, sample, frame = choices.basis, choices.prior, training.responses[0].sample, training.frame
    if basis == "none" or isinstance(basis, Empty) or (basis is None and prior is None and choices.resolution == 1):
        return None
    sites = sample.coords[:, : len(frame.coords)]
    sites = sites[label_sites(sites)[0]]
    geography = dataclasses.replace(Geography.of(sites, sites, None, frame.manifold), budget=_MOST_FUNCTIONS)
    built = spatial_basis(basis, prior, geography, choices.resolution)
    check_basis(built, False, sites.shape[1])
    with explaining("`prior` does not suit `basis`."):
        start = prior if isinstance(prior, AbstractPrior) else named_prior(prior, built, variance, sites)
    return built if frame.clock is None else Tensor(built, 0.0, 1.0, 3, lasting=True), start
