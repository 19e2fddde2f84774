"""The model and its starting values: whatever the user has not given follows from the training data."""

import dataclasses
import math

import numpy as np

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.basis.concatenated import Concatenated
from jaxfrk.basis.empty import NoField
from jaxfrk.basis.indicators import Outposts
from jaxfrk.defaults.bases import MOST_DENSE, named_basis, radials_across
from jaxfrk.defaults.geography import Geography
from jaxfrk.defaults.lattices import informed_by, splines_of
from jaxfrk.defaults.memory import check_basis
from jaxfrk.defaults.priors import PRIORS, named_prior
from jaxfrk.defaults.problem import Choices, Problem
from jaxfrk.defaults.surfaces import trimmed, varied
from jaxfrk.defaults.warps import warped_basis
from jaxfrk.encoding.columns import check_choice
from jaxfrk.encoding.sample import Sample
from jaxfrk.encoding.training import Training
from jaxfrk.engines.lattices.design import coverage
from jaxfrk.engines.lattices.model import Model
from jaxfrk.errors import JaxfrkError, explaining
from jaxfrk.families.abstract import Family
from jaxfrk.families.binomial import Binomial
from jaxfrk.geometry.sites import label_sites
from jaxfrk.linalg.static import Constant, replaced
from jaxfrk.models.data import Data
from jaxfrk.models.noise import Noise, Unresolved
from jaxfrk.models.trend_prior import rough_latent
from jaxfrk.priors.abstract import AbstractPrior
from jaxfrk.priors.independent import Standard
from jaxfrk.priors.roughness import has_roughness

_FEWEST_EVENTS = 0.75  # at an average site; with fewer, the Laplace approximation misjudges ξ
_MOST_UNRESOLVED = 0.25  # σ²_ξ with so few; a larger one would make that approximation smooth the field
_LEAST_UNRESOLVED = 0.02  # a limit below which ξ is not worth its cost
_AMPLE_EVENTS = 1.5
_PATCHY = 0.75  # the power of the share of the rows that carries a total, in the resolution
_FEWEST_GAPS, _AFFORDED_SITES = 4.0, 16_000  # across the map, that patchy amounts resolve; and in the finest lattice
NOISE_SHARE = 0.1  # of the variance about the trend
_MOST_FUNCTIONS = {"block_exponential": MOST_DENSE, "unstructured": 60}  # that an automatic basis gives these priors
_ACROSS = {1: (16, 8, 4), 2: (8, 4, 2), 3: (4, 3, 2)}  # by the number of axes
_MOST_GLOBAL = 1000  # functions of an adaptive basis, whose precision every sweep factorises


def spatial_model(training: Training, choices: Choices) -> Problem:
    """Complete the model, and tie the data to its basis."""
    (encoding, sample, family), manifold, drivers = training.responses[0], training.frame.manifold, training.drivers
    resolution, basis, prior, warp = choices.resolution, choices.basis, choices.prior, choices.warp
    geography = Geography.of(sample.coords, sample.anchors, sample.covariates, manifold)
    fine = resolution * detail(sample, family)
    if isinstance(basis, AbstractBasis) and resolution != 1:
        raise JaxfrkError("`resolution` sizes an automatic basis. Leave it out when `basis` is an object.")
    if not (family or prior or warp or drivers.columns or drivers.whole) and sample.at_point.all():
        geography = dataclasses.replace(geography, plain=True)

    outposts = warp is None and not drivers.whole

    def built(geography: Geography) -> AbstractBasis:
        found = spatial_basis(basis, prior, geography.whole() if drivers.whole else geography, fine, outposts)
        return found if found is basis else trimmed(drivers, found)

    if warp is None:
        functions, are_counts = built(geography), family is not None and family.counts
        most = informed_by(len(sample.response), are_counts) * resolution ** sample.coords.shape[1]
        if basis is None and functions.size > most and not (sample.at_point.all() or drivers.whole):
            functions = built(dataclasses.replace(geography, budget=most / fine ** sample.coords.shape[1]))
    else:
        functions = warped_basis(warp, geography, built(geography) if isinstance(basis, AbstractBasis) else built)
    data = sample.data(functions)
    beta, variance, noise, family = starting_values(sample, data, family)
    with explaining("`prior` does not suit `basis`."):
        start = prior if isinstance(prior, AbstractPrior) else named_prior(prior, functions, variance, sample.coords)
        start = varied(drivers, start, functions, geography, start is not prior)
        noise = noise if choices.samples else with_unresolved(noise, sample, family, functions, start)
        return Problem(Model(functions, start, noise, beta, family=family), data, [encoding], choices)


def model_without_field(training: Training, choices: Choices) -> Problem:
    """Pose the trend alone. Its scatter is the family's or the error, and fine-scale variation only beside `std`."""
    (encoding, sample, family), basis = training.responses[0], NoField()
    beta, variance, noise, family = starting_values(sample, data := sample.data(basis), family)
    if family is not None:
        noise = Noise()
    elif sample.source.min() >= 0:
        errors = np.exp(np.asarray(noise.log_error))
        noise = Noise(error=errors * variance / errors.mean())
    return Problem(Model(basis, Standard(), noise, beta, family=family), data, [encoding], choices)


def with_unresolved(
    noise: Noise, sample: Sample, family: Family | None, basis: AbstractBasis, prior: AbstractPrior
) -> Noise:
    """Give a family whose data cannot show ξ the roughness of its lattices."""
    splines = splines_of(basis)
    if family is None or noise.log_fine_scale is not None or splines is None or not has_roughness(prior):
        return noise
    most = None if family.dispersed else _MOST_UNRESOLVED
    if sample.carrying is not None:  # a power of two, since each has its own program
        most = min(2.0 ** round(2 * _PATCHY * math.log2(sample.carrying)), most or 1)
    if family.outliers or (most is not None and most < _LEAST_UNRESOLVED):
        return noise
    return Unresolved([grid.stride for grid in splines.grids], len(splines.spacing), most)


def spatial_basis(
    basis: AbstractBasis | str | None,
    prior: AbstractPrior | str | None,
    geography: Geography,
    resolution: float,
    outposts: bool = True,
) -> AbstractBasis:
    """Build a basis that suits the prior, with any `outposts` for stray sites, or check one that is given."""
    if not (prior is None or isinstance(prior, AbstractPrior)):
        check_choice("prior", prior, PRIORS)
    most = _MOST_FUNCTIONS.get(prior, math.inf) if isinstance(prior, str) else math.inf
    sparse, axes = prior.sparse if isinstance(prior, AbstractPrior) else most == math.inf, geography.sites.shape[1]
    if isinstance(basis, AbstractBasis):
        check_basis(basis, sparse, axes)
        _check_reach(basis, geography.sites)
        return basis
    if isinstance(prior, AbstractPrior):
        raise JaxfrkError("`prior` needs the `basis` that it was built for. Pass both as objects, or use names.")
    geography, far = geography.without_strays() if outposts else (geography, geography.sites[:0])
    with explaining("The basis cannot be built."):
        built = named_basis(basis, geography, resolution, most)
    if not (sparse and built.compact):
        check_basis(built, sparse, axes)
    return Concatenated([built, Outposts(Constant(far), built.manifold)]) if len(far) else built


def starting_values(
    sample: Sample, data: Data, family: Family | None
) -> tuple[np.ndarray, float, Noise, Family | None]:
    """Return β, the variance of the field, the noise and the family."""
    if family is None:
        return *_gaussian_start(sample, data), None
    family = family.started(sample.response, np.asarray(sample.size))
    if sample.source.min() < 0:  # the errors are known
        family = replaced(family, log_dispersion=None)
    return *_latent_start(sample, family), family


def _least_squares(covariates: np.ndarray, response: np.ndarray) -> tuple[np.ndarray, float]:
    beta = np.linalg.lstsq(covariates, response)[0]
    return beta, float(np.mean((response - covariates @ beta) ** 2))


def _gaussian_start(sample: Sample, data: Data) -> tuple[np.ndarray, float, Noise]:
    """Return β, the variance of the field, and the noise."""
    totals = sample.totals
    beta, variance = _least_squares(sample.covariates / totals[:, None], sample.less_offset(sample.response) / totals)
    if (known := sample.source[sample.dataset] < 0).all():
        variance = max(variance - float(np.median((sample.std / totals) ** 2)), NOISE_SHARE * variance)
    nugget = NOISE_SHARE * variance
    if known.all():
        return beta, variance, Noise(fine_scale=nugget)
    if not data.identified:
        return beta, variance, Noise(error=nugget)
    scales = np.array([np.mean(totals[sample.dataset == k] ** 2) for k in np.flatnonzero(sample.source >= 0)])
    error = nugget / 2 * (scales[0] if data.source is None else scales)
    return beta, variance, Noise(fine_scale=nugget / 2, error=error)


def _latent_start(sample: Sample, family: Family) -> tuple[np.ndarray, float, Noise]:
    """Return starting values on the link scale. There is a ξ if the data can tell it from the family's scatter."""
    rough = rough_values(sample, family)
    beta, variance = _least_squares(sample.covariates, rough)
    variance = max(variance, 1e-3 * rough.var()) or 1e-2
    telling = (
        (has_repeats(sample) or sample.source.min() < 0)
        if family.dispersed
        else _events(sample, family) > _FEWEST_EVENTS
    )
    return beta, variance, Noise(fine_scale=NOISE_SHARE * variance if telling else None)


def rough_values(sample: Sample, family: Family | None) -> np.ndarray:
    """Return a rough latent value for each row, less any offset."""
    return sample.less_offset(
        sample.response if family is None else rough_latent(family, sample.response, np.asarray(sample.size))
    )


def has_repeats(sample: Sample) -> bool:
    """Say whether more than a few rows share their place with another."""
    return len(label_sites(sample.anchors)[0]) < 0.9 * len(sample.anchors)


def _events(sample: Sample, family: Family) -> float:
    """Return the count at an average place, or for trials that of the rarer outcome."""
    total = sample.response.sum()
    if isinstance(family, Binomial):
        total = min(total, np.asarray(sample.size).sum() - total)
    return float(total / len(label_sites(sample.anchors)[0]))


def detail(sample: Sample, family: Family | None, axes: int | None = None) -> float:
    """Return a factor on the resolution, since small counts and patchy amounts cannot inform as fine a basis.

    Where a few large catches carry the total, a fine field would take them for its own tail, which is log-normal and
    far longer than theirs. Means away from the sites would then be much too high. Any coordinate after the `axes` is
    a time.
    """
    found = 1.0
    if family is not None and family.counts:
        found = 2 ** (round(math.log2(np.clip(_events(sample, family) / _AMPLE_EVENTS, 0.25, 1))) / 2)
    if sample.carrying is None:
        return found
    sites = len(label_sites(sample.anchors[:, :axes])[0])
    capped = max(sites / _AFFORDED_SITES, 1) ** 0.5  # a budget has coarsened it that much already
    return min(max(sample.carrying**_PATCHY * capped, _FEWEST_GAPS / sites**0.5), found)


def _check_reach(basis: AbstractBasis, sites: np.ndarray) -> None:
    with explaining("`basis` does not suit `coords`."):
        outside = np.count_nonzero(coverage(basis, sites) < 0.1)
    if outside:
        raise JaxfrkError(
            f"`basis` does not reach {outside:,} of the sites. Build it around all of them, in their units."
        )


def global_model(training: Training, choices: Choices) -> Problem:
    """Pose the global part of an adaptive basis: bisquares, or a given basis, with independent coefficients."""
    sample, manifold = training.responses[0].sample, training.frame.manifold
    resolution, basis = choices.resolution, choices.basis
    if not isinstance(basis, AbstractBasis):
        d = sample.coords.shape[1]
        spans = [max(round(min(resolution, _MOST_GLOBAL ** (1 / d)) * across), 2) for across in _ACROSS[d]]
        basis = radials_across("bisquare", Geography.of(sample.coords, sample.anchors, None, manifold), spans)
        resolution = 1
    if basis.size > _MOST_GLOBAL:
        raise JaxfrkError(
            f"method='adaptive' takes {_MOST_GLOBAL:,} global functions, not {basis.size:,}. Lower `resolution`."
        )
    return spatial_model(training, replaced(choices, basis=basis, prior="independent", resolution=resolution))
