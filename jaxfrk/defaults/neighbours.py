"""The default model with neighbours, and its rival starts."""

import dataclasses
import math

import numpy as np

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.basis.empty import Empty
from jaxfrk.basis.tensor import Tensor
from jaxfrk.defaults.effects import suits_neighbours
from jaxfrk.defaults.geography import Geography
from jaxfrk.defaults.memory import check_basis
from jaxfrk.defaults.priors import named_prior
from jaxfrk.defaults.problem import Choices, Problem
from jaxfrk.defaults.spacetime import filter_resolves
from jaxfrk.defaults.spatial import spatial_basis, spatial_model, starting_values
from jaxfrk.encoding.degenerate import residuals
from jaxfrk.encoding.sample import Sample
from jaxfrk.encoding.training import Training
from jaxfrk.engines.neighbours.kriging import ALL_SITES
from jaxfrk.engines.neighbours.model import Vecchia
from jaxfrk.engines.neighbours.scales import Scales
from jaxfrk.errors import explaining
from jaxfrk.features import Feature, Features
from jaxfrk.geometry.manifolds import AbstractManifold, Sphere, Stereographic
from jaxfrk.geometry.sites import label_sites
from jaxfrk.linalg.static import replaced
from jaxfrk.priors.abstract import AbstractPrior

_FEW_SITES = 1536  # up to which one scale and fewer neighbours serve as well
_MANY_SITES = 10_000  # beyond which a third scale is told from the others, and carries the field across gaps
_NEIGHBOURS = 15, 23  # for few sites, and for many
_MOST_FUNCTIONS = 200  # of a basis that is given by name
_UNLIKE = 3.0  # the ratio of two units from which another start is worth trying
_CALM_SITES = 100_000  # beyond which the budget of a lattice would grow
_NARROW, _WIDE = (8, 20), [(100, 250), (500,)]  # rows around another; the last where a cell would hold many
_GAP_RANK, _PROBES = 8, 2000


def wants_neighbours(training: Training | None, choices: Choices, asked: Features) -> bool:
    """Say whether they are asked for, or else whether they can serve and nothing that is given concerns a basis."""
    if choices.neighbours != "auto" or choices.basis == "none":
        return Feature.NEIGHBOURS in asked
    plain = (choices.basis is None or isinstance(choices.basis, Empty)) and choices.prior is None
    if not (plain and choices.resolution == 1 and Vecchia.scope.allows(asked)):
        return False
    if training is None:
        return True
    if not suits_neighbours(training):
        return False
    sample = training.responses[0].sample
    return not (filter_resolves(sample, asked) if Feature.TIME in asked else is_calm(sample, training.frame.manifold))


def is_calm(sample: Sample, manifold: AbstractManifold) -> bool:
    """Say whether a map is so smooth beside its noise that far more rows than the neighbours inform each point.

    It is, if a quadratic through a hundred others or more predicts a row better than a plane through a few does. A
    basis then pools the rows better, and in up to two dimensions it can afford to.
    """
    from scipy.spatial import KDTree  # slow to import

    if len(sample.coords) <= ALL_SITES or sample.coords.shape[1] > 2 or sample.inputs is not None:
        return False
    points, values = manifold.embed(sample.anchors), residuals(sample.response, sample.covariates)
    probes, wide = np.lexsort(points.T)[:: max(len(points) // _PROBES, 1)], _WIDE[len(points) > 2 * _CALM_SITES]
    distances, near = KDTree(points, balanced_tree=False).query(points[probes], max(wide), workers=-1)
    d, (first, second) = points.shape[1], np.triu_indices(points.shape[1])
    degrees = np.repeat([0, 1, 2], [1, d, len(first)])
    squares = {window: np.empty((len(probes), len(degrees), len(degrees) + 1)) for window in (*_NARROW, *wide)}
    for part in np.array_split(np.arange(len(probes)), 16):  # which stay in the cache
        others = near[part] != probes[part, None]
        steps = [(axis[near[part]] - axis[probes[part], None]) * others for axis in points.T]
        curves = (steps[i] * steps[j] for i, j in zip(first, second, strict=True))
        terms = np.stack([others, *steps, *curves, values[near[part]]], axis=1)
        for window, square in squares.items():
            square[part] = terms[:, :-1, :window] @ terms[:, :, :window].mT

    def error(window: int, curved: bool) -> float:
        size = len(degrees) if curved else 1 + d
        units = (distances[:, window - 1, None] + 1e-30) ** degrees[None, :size]
        square = squares[window][:, :size, :size] / (units[:, None] * units[:, :, None]) + 1e-3 * np.eye(size)
        fits = np.linalg.solve(square, squares[window][:, :size, -1:] / units[:, :, None])
        return float(np.mean((fits[:, 0, 0] - values[probes]) ** 2))

    return min(error(window, True) for window in wide) < min(error(window, False) for window in _NARROW)


def calm_model(training: Training, choices: Choices) -> Problem:
    """Pose the model of a calm map, whose lattices need not grow with the data."""
    sites = training.responses[0].sample.coords
    return spatial_model(training, replaced(choices, resolution=min(_CALM_SITES / len(sites), 1) ** (1 / 3)))


def neighbour_model(training: Training, choices: Choices) -> Problem:
    """Complete the model. The first start is isotropic in the user's own units."""
    (encoding, sample, _), frame = training.responses[0], training.frame
    timed, data = frame.clock is not None, sample.data(None)
    few = len(data.coords) <= _FEW_SITES
    number = 1 + (timed or not few) + (len(data.coords) > _MANY_SITES)
    beta, variance, noise, _ = starting_values(sample, data, None)
    smooth = _smooth(training, choices, variance / 2)
    count = _NEIGHBOURS[not few] if choices.neighbours == "auto" else int(choices.neighbours)
    places, space = np.asarray(data.coords)[:, : len(frame.coords)], frame.manifold
    if isinstance(space, Sphere):  # a map, if one can show the region, has axes that mean east and north
        space = Stereographic.around(places, space.radius) or space
    points = np.column_stack([space.embed(places), data.coords[:, places.shape[1] :]])

    def start(units: np.ndarray) -> Vecchia:
        gap = _gap(points / units[None], _GAP_RANK)
        ranges = np.geomspace(gap, max(0.5 * (number - 1), 0.5, 3 * gap), 3)[[[1], [0, 2], [0, 1, 2]][number - 1]]
        shares = np.linspace(2, 3, number) / np.linspace(2, 3, number).sum() * variance / (1 if smooth is None else 2)
        scales = Scales(shares, ranges, units, manifold=space, timed=timed).searching()
        return Vecchia(scales, noise, beta, neighbours=count, smooth=smooth)

    first, *rivals = map(start, _units(points, timed, space.spherical))
    return Problem(first, data, [encoding], choices, rivals=rivals)


def _units(points: np.ndarray, timed: bool, spherical: bool) -> list[np.ndarray]:
    """Return the unit of each axis: one for all of space; its own extent; and for the last, one that evens the gaps."""
    extent = np.ptp(np.quantile(points, [0.05, 0.95], axis=0), axis=0) / 3
    extent, space = np.where(extent > 0, extent, np.ptp(points, axis=0)), slice(-1 if timed else None)
    alike = np.where(extent > 0, extent, 1)
    alike[space] = extent[space].max() or 1
    found = [alike] if spherical else [alike, np.where(extent > 1e-9 * alike, extent, alike)]
    places, layers = points[label_sites(points[:, :-1])[0], :-1] if len(alike) > 1 else points, np.unique(points[:, -1])
    if timed and len(places) > 1 and len(layers) > 1:
        crowd = max(len(places) * len(layers) / len(points), 1) ** (1 / (2 if spherical else places.shape[1]))
        step = np.median(np.diff(layers)) / (_gap(places / alike[None, :-1], 1) * crowd)
        found += [np.append(alike[:-1], step)] * (len(points) > 5 * len(layers))
    return [x for k, x in enumerate(found) if all(np.ptp(np.log(x / y)) > math.log(_UNLIKE) for y in found[:k])]


def _gap(points: np.ndarray, rank: int) -> float:
    """Return the typical distance to a point's neighbour of this rank."""
    from scipy.spatial import KDTree  # slow to import

    probes = points[np.lexsort(points.T)[:: max(len(points) // _PROBES, 1)]]
    distances = KDTree(points, balanced_tree=False).query(probes, [min(rank + 1, len(points))])[0]
    return float(np.median(distances)) + 1e-4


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
