"""The default model with neighbours, and its rival starts."""

import dataclasses
from typing import Any

import numpy as np

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.basis.empty import Empty
from jaxfrk.basis.tensor import Tensor
from jaxfrk.defaults.deformations import starting_deformation, varied
from jaxfrk.defaults.effects import has_few_levels
from jaxfrk.defaults.geography import Geography
from jaxfrk.defaults.kernels import period_kernels, starting_kernels
from jaxfrk.defaults.memory import check_basis
from jaxfrk.defaults.periods import check_periods
from jaxfrk.defaults.priors import named_prior
from jaxfrk.defaults.problem import Choices, Problem
from jaxfrk.defaults.spacetime import stations_of
from jaxfrk.defaults.spatial import NOISE_SHARE, has_repeats, rough_values, spatial_basis, starting_values
from jaxfrk.encoding.frame import Frame
from jaxfrk.encoding.sample import Sample
from jaxfrk.encoding.training import Response, Training
from jaxfrk.engines.neighbours.exact import ALL_SITES
from jaxfrk.engines.neighbours.model import Vecchia
from jaxfrk.engines.neighbours.propagation import HALO, HALO_TILE
from jaxfrk.errors import JaxfrkError, explaining
from jaxfrk.families.abstract import Family
from jaxfrk.families.binomial import Binomial
from jaxfrk.features import Feature, Features, present
from jaxfrk.geometry.manifolds import Sphere, Stereographic
from jaxfrk.geometry.sites import label_sites
from jaxfrk.inference.sampling.nuts import NUTS
from jaxfrk.kernels.abstract import Kernel
from jaxfrk.linalg.static import replaced
from jaxfrk.models.axes import Axes
from jaxfrk.models.data import Data
from jaxfrk.models.noise import Noise
from jaxfrk.priors.abstract import AbstractPrior
from jaxfrk.priors.serial import KINDS

_TILE = 8  # on a line or a map; in more dimensions a tile has too much surface
_NEIGHBOURS = {_TILE: (24, 40), 1: (15, 23)}  # of a tile: where prediction uses all the sites, and where they are more
_LATENT = {"tile": 16, "neighbours": 16}  # for a field on a map that is drawn itself
_FAMILY_SCALES = 2  # one for patches, which no nugget stands for here, and one for the region
_MOST_PAIRS = 10_000  # of nearest rows, behind their correlation
_MOST_FUNCTIONS = 200  # of a basis that is given by name


def of_engine(choices: Choices, asked: Features) -> Features:
    """Return what some features ask of this engine, to which the fields of periods are just a kernel."""
    if choices.dynamics in KINDS and Feature.TIME in asked:
        asked -= {Feature.DYNAMICS}
    is_laplace = choices.approximation is Feature.LAPLACE and asked & {Feature.FAMILY, Feature.CENSORED}
    return asked | present({Feature.LAPLACE: is_laplace})


def names_neighbours(asked: Features) -> bool:
    """Say whether an option asks for this engine."""
    return bool(asked & {Feature.NEIGHBOURS, Feature.KERNEL, Feature.EP})


def names_a_basis(choices: Choices) -> bool:
    """Say whether an option asks for one."""
    has_basis = not (choices.basis in (None, "none") or isinstance(choices.basis, Empty))
    return has_basis or choices.prior is not None or choices.resolution != 1 or choices.neighbours == 0


def prefers_lattices(training: Training | None, choices: Choices, asked: Features) -> bool:
    """Say whether they are the better choice, where either engine could serve."""
    if Feature.DYNAMICS in asked and not asked & {Feature.FAMILY, Feature.CENSORED}:
        return True
    if isinstance(method := choices.method, NUTS) and (method.whitening or method.priors):
        return True  # such options speak of a basis and its prior
    return training is not None and not has_few_levels(training)


def neighbour_model(training: Training, choices: Choices) -> Problem:
    """Complete the model, with one rival for each further starting kernel."""
    (encoding, sample, _), periodic = training.responses[0], choices.dynamics in KINDS
    data = sample.data(None)
    axes = axes_for(training.frame, choices, np.asarray(data.coords))
    beta, variance, noise, family = starting_point(training.responses[0], data, axes)
    smooth = _smooth(training, choices, variance / 2)
    variance /= 1 if smooth is None else 2
    points, scales = axes.embed(np.asarray(data.coords)), None if family is None else _FAMILY_SCALES
    if choices.samples and len(points) <= ALL_SITES and not (axes.timed and stations_of(sample, len(points))):
        scales = 1  # so few rows would let two trade places, and the chains would not mix
    kernels = kernels_for(sample, points, axes, training.frame, choices, variance, scales)
    options: Any = {"family": family, "smooth": smooth} | _block_sizes(
        choices, data.coords, family is not None or periodic
    )
    fields: dict[str, Any] = {"axes": axes, "deformation": starting_deformation(training, choices, axes)}
    if data.source is not None:
        data, fields["by_place"] = sample.with_sites_by_dataset().data(None), True
    kernels = [varied(kernel, fields["deformation"], points.shape[1]) for kernel in kernels]
    first, *rivals = (replaced(Vecchia(kernel, noise, beta, **options), **fields) for kernel in kernels)
    return Problem(first, data, [encoding], choices, rivals=rivals)


def axes_for(frame: Frame, choices: Choices, coords: np.ndarray) -> Axes:
    """Say how a kernel sees the places and any times of some sites."""
    manifold = frame.manifold
    if isinstance(manifold, Sphere):  # a map, if one can show the region, has axes that mean east and north
        manifold = Stereographic.around(coords[:, :2], manifold.radius) or manifold
    in_steps = frame.clock is None or choices.kernel is None or choices.dynamics in KINDS
    return Axes(manifold, frame.clock is not None, time_unit=1.0 if in_steps else float(frame.clock.step))  # type: ignore[union-attr]


def starting_point(response: Response, data: Data, axes: Axes) -> tuple[np.ndarray, float, Noise, Family | None]:
    """Return β, the variance of the field, the noise and the family."""
    beta, variance, noise, family = starting_values(sample := response.sample, data, response.family)
    if family is None:
        if data.source is not None and data.site is None and data.std is None:  # nothing tells ξ from the errors
            noise = Noise(error=2 * np.exp(np.asarray(noise.log_error)))
        return beta, variance, noise, None
    if sample.source.min() < 0 <= sample.source.max():
        raise JaxfrkError("With a family or censored values, give `std` for all the data sets or for none.")
    noise = _noise_of_family(sample, family, noise, variance)
    if family.dispersed:
        places = axes.embed(np.asarray(data.places))
        variance *= _share_of_field(sample, family, beta, places[:, :-1] if axes.timed else places)
    return beta, variance, noise, family


def kernels_for(
    sample: Sample, points: np.ndarray, axes: Axes, frame: Frame, choices: Choices, variance: float, scales: int | None
) -> list[Kernel]:
    """Return the kernel to start from and any rivals, for these distinct points of a sample."""
    if choices.dynamics not in KINDS:
        return starting_kernels(choices.kernel, points, axes, (*frame.coords, *frame.time), variance, scales)
    check_periods(sample, choices.dynamics)
    return period_kernels(choices.kernel, points, axes, frame.coords, variance, scales, choices.dynamics)


def _block_sizes(choices: Choices, coords: Any, wide: bool) -> dict[str, int]:
    """Choose the tile and its neighbours. They are `wide` where a row tells little, or has two fields to tell of."""
    if choices.neighbours != "auto":
        return {"tile": 1, "neighbours": int(choices.neighbours)}
    if choices.samples:
        is_latent = wide and coords.shape[1] <= 2  # a sampler draws the field, so no noise blurs its blocks
        return _LATENT if is_latent else {"tile": _TILE, "neighbours": _NEIGHBOURS[_TILE][len(coords) > ALL_SITES]}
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

    residuals = rough_values(sample, family) - sample.covariates @ beta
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
    if isinstance(basis, Empty) or not names_a_basis(choices):
        return None
    if Feature.DEPTH in training.features:
        raise JaxfrkError("A basis cannot have a depth beside the sphere. Leave `basis`, `prior` and `resolution` out.")
    sites = sample.coords[:, : len(frame.coords)]
    sites = sites[label_sites(sites)[0]]
    geography = dataclasses.replace(Geography.of(sites, sites, None, frame.manifold), budget=_MOST_FUNCTIONS)
    built = spatial_basis(basis, prior, geography, choices.resolution)
    check_basis(built, False, sites.shape[1])
    with explaining("`prior` does not suit `basis`."):
        start = prior if isinstance(prior, AbstractPrior) else named_prior(prior, built, variance, sites)
    return built if frame.clock is None else Tensor(built, 0.0, 1.0, 3, lasting=True), start
