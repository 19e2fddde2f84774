"""The default model with neighbours, and its rival starts."""

import dataclasses
from typing import Any

import numpy as np

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.basis.empty import Empty
from jaxfrk.basis.tensor import Tensor
from jaxfrk.defaults.effects import has_few_levels
from jaxfrk.defaults.geography import Geography
from jaxfrk.defaults.kernels import period_kernels, starting_kernels
from jaxfrk.defaults.memory import check_basis
from jaxfrk.defaults.periods import check_periods
from jaxfrk.defaults.priors import named_prior
from jaxfrk.defaults.problem import Choices, Problem
from jaxfrk.defaults.spatial import NOISE_SHARE, has_repeats, spatial_basis, starting_values
from jaxfrk.encoding.sample import Sample
from jaxfrk.encoding.training import Training
from jaxfrk.engines.neighbours.exact import ALL_SITES
from jaxfrk.engines.neighbours.model import Vecchia
from jaxfrk.engines.neighbours.propagation import HALO, HALO_TILE
from jaxfrk.errors import explaining
from jaxfrk.families.abstract import Family
from jaxfrk.families.binomial import Binomial
from jaxfrk.features import Feature, Features, present
from jaxfrk.geometry.manifolds import Sphere, Stereographic
from jaxfrk.geometry.sites import label_sites
from jaxfrk.linalg.static import replaced
from jaxfrk.models.axes import Axes
from jaxfrk.models.noise import Noise
from jaxfrk.models.trend_prior import rough_latent
from jaxfrk.priors.abstract import AbstractPrior
from jaxfrk.priors.serial import KINDS

_TILE = 8  # on a line or a map; in more dimensions a tile has too much surface
_NEIGHBOURS = {_TILE: (24, 40), 1: (15, 23)}  # of a tile: where prediction uses all the sites, and where they are more
_FAMILY_SCALES = 2  # one for patches, which no nugget stands for here, and one for the region
_MOST_PAIRS = 10_000  # of nearest rows, behind their correlation
_MOST_FUNCTIONS = 200  # of a basis that is given by name


def of_engine(choices: Choices, asked: Features) -> Features:
    """Return what some features ask of this engine, to which the fields of periods are just a kernel."""
    if choices.dynamics in KINDS and Feature.TIME in asked:
        asked -= {Feature.DYNAMICS}
    is_laplace = choices.approximation is Feature.LAPLACE and asked & {Feature.FAMILY, Feature.CENSORED}
    return asked | present({Feature.LAPLACE: is_laplace})


def wants_neighbours(training: Training | None, choices: Choices, asked: Features) -> bool:
    """Say whether they are asked for, or else whether they can serve and no option concerns a basis."""
    if asked & {Feature.NEIGHBOURS, Feature.KERNEL, Feature.EP}:
        return True
    plain = (choices.basis is None or isinstance(choices.basis, Empty)) and choices.prior is None
    if not (plain and choices.resolution == 1 and choices.neighbours == "auto"):
        return False
    if not Vecchia.scope.allows(of_engine(choices, asked)):
        return False
    if Feature.DYNAMICS in asked and not asked & {Feature.FAMILY, Feature.CENSORED}:
        return False
    return training is None or Feature.MANY_AXES in asked or has_few_levels(training)


def neighbour_model(training: Training, choices: Choices) -> Problem:
    """Complete the model, with one rival for each further starting kernel."""
    (encoding, sample, family), frame = training.responses[0], training.frame
    data, manifold, periodic = sample.data(None), frame.manifold, choices.dynamics in KINDS
    beta, variance, noise, family = starting_values(sample, data, family)
    noise = noise if family is None else _noise_of_family(sample, family, noise, variance)
    smooth, coords = _smooth(training, choices, variance / 2), np.asarray(data.coords)
    if isinstance(manifold, Sphere):  # a map, if one can show the region, has axes that mean east and north
        manifold = Stereographic.around(coords[:, :2], manifold.radius) or manifold
    time_unit = 1.0 if frame.clock is None or choices.kernel is None or periodic else float(frame.clock.step)
    axes = Axes(manifold, frame.clock is not None, time_unit=time_unit)
    points, names = axes.embed(coords), (*frame.coords, *frame.time)
    variance /= 1 if smooth is None else 2
    if family is not None and family.dispersed:
        places = points if data.site is None else points[data.site]
        variance *= _share_of_field(sample, family, beta, places[:, :-1] if axes.timed else places)
    scales = None if family is None else _FAMILY_SCALES
    if periodic:
        check_periods(sample, choices.dynamics)
        kernels = period_kernels(choices.kernel, points, axes, frame.coords, variance, scales, choices.dynamics)
    else:
        kernels = starting_kernels(choices.kernel, points, axes, names, variance, scales)
    options: Any = {"family": family, "smooth": smooth} | _block_sizes(choices, coords, family is not None or periodic)
    first, *rivals = (replaced(Vecchia(kernel, noise, beta, **options), axes=axes) for kernel in kernels)
    return Problem(first, data, [encoding], choices, rivals=rivals)


def _block_sizes(choices: Choices, coords: np.ndarray, wide: bool) -> dict[str, int]:
    """Choose the tile and its neighbours. They are `wide` where a row tells little, or has two fields to tell of."""
    if choices.neighbours != "auto":
        return {"tile": 1, "neighbours": int(choices.neighbours)}
    if wide:
        return {"tile": HALO_TILE, "neighbours": HALO}
    tile = _TILE if coords.shape[1] <= 2 else 1
    return {"tile": tile, "neighbours": _NEIGHBOURS[tile][len(coords) > ALL_SITES]}


def _share_of_field(sample: Sample, family: Family, beta: np.ndarray, places: np.ndarray) -> float:
    """Return how much of the scatter about the trend may be the field's, rather than the family's own dispersion.

    That is the correlation between nearest rows, plus two standard errors. Where rows tell little, the field's
    variance stays near its start, and one that held all the scatter would inflate every mean.
    """
    from scipy.spatial import KDTree  # slow to import

    residuals = rough_latent(family, sample.response, np.asarray(sample.size)) - sample.covariates @ beta
    if not (variance := residuals.var()):
        return 1.0
    probes, residuals = np.lexsort(places.T)[:: -(-len(places) // _MOST_PAIRS)], residuals - residuals.mean()
    first, second = KDTree(places, balanced_tree=False).query(places[probes], 2)[1].T
    correlation = np.mean(residuals[first] * residuals[second]) / variance
    return float(np.clip(correlation + 2 / len(probes) ** 0.5, NOISE_SHARE, 1))


def _noise_of_family(sample: Sample, family: Family, noise: Noise, variance: float) -> Noise:
    """Add a white part of ξ for counts and trials that have no dispersion. One trial at a site cannot show it."""
    single = isinstance(family, Binomial) and np.all(sample.size == 1)
    if noise.log_fine_scale is not None or family.dispersed or (single and not has_repeats(sample)):
        return noise
    return Noise(fine_scale=NOISE_SHARE * variance)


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
