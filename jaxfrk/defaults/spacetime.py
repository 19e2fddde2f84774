"""The default models in space and time: a field that lasts, plus one that changes, in either form."""

import dataclasses
import math

import numpy as np

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.basis.concatenated import Concatenated
from jaxfrk.basis.indicators import Indicators
from jaxfrk.basis.splines import Splines
from jaxfrk.basis.tensor import Tensor
from jaxfrk.basis.wrappers import unwrapped
from jaxfrk.defaults.geography import Geography
from jaxfrk.defaults.lattices import informed_by
from jaxfrk.defaults.priors import named_prior
from jaxfrk.defaults.problem import Choices, Problem
from jaxfrk.defaults.spatial import detail, spatial_basis, starting_values
from jaxfrk.dynamics.advection import Advection
from jaxfrk.dynamics.diagonal import Diagonal
from jaxfrk.dynamics.full import Full
from jaxfrk.dynamics.scalar import Scalar
from jaxfrk.encoding.columns import check_choice
from jaxfrk.encoding.frame import Frame
from jaxfrk.encoding.sample import Sample
from jaxfrk.encoding.times import Clock
from jaxfrk.encoding.training import Training
from jaxfrk.engines.kalman.model import Dynamic
from jaxfrk.engines.kalman.statespace import Series
from jaxfrk.engines.lattices.model import Model
from jaxfrk.errors import JaxfrkError, explaining
from jaxfrk.families.abstract import Family
from jaxfrk.features import Features
from jaxfrk.geometry.drift import drift
from jaxfrk.geometry.sites import label_sites
from jaxfrk.linalg.room import check_numbers
from jaxfrk.linalg.static import Constant
from jaxfrk.models.data import Data
from jaxfrk.models.noise import Noise
from jaxfrk.priors.abstract import AbstractPrior
from jaxfrk.priors.blocks import Blocks
from jaxfrk.priors.independent import Independent
from jaxfrk.priors.serial import KINDS
from jaxfrk.priors.temporal import Temporal

DYNAMICS = ["auto", "descriptive", "scalar", "diagonal", "full", "advection", *KINDS]
MOST_STATIONS = 5000

_LASTING_SHARE = 0.3  # of the variance, at the start
_FEWEST_FUNCTIONS = 70  # in space; time is coarsened before there are fewer
_FEWEST_CHANGING = 25  # however few rows each knot has
_TENSOR_ENTRIES, _FILTER_OPERATIONS = 2.2e7, 3e9  # the budgets: periods times r², and times r³
_MOST_FILTERED, _MOST_FULL = 700, 40  # functions
_MANY_PERIODS, _MOST_PER_PERIOD = 50, 2000
_REPEATS = 3  # of an average station
_WIDER_ON_A_LINE = 4
_POOLED = 3  # knots, whose sites inform one field


@dataclasses.dataclass(frozen=True)
class _Parts:
    sample: Sample
    geography: Geography
    resolution: float
    basis: AbstractBasis | str | None
    prior: AbstractPrior | str | None

    def space(self, functions: float, periods: float) -> AbstractBasis:
        """Build a basis within a budget, as fine as the sites of this many fields inform."""
        d, most = self.geography.sites.shape[1], max(_POOLED * len(self.sample.anchors) / periods, 20)
        gap = (
            self.geography.gap() * max(self.geography.count / most, 1) ** (1 / d) * (_WIDER_ON_A_LINE if d == 1 else 1)
        )
        lean = dataclasses.replace(self.geography, spacing=gap, budget=functions)
        return spatial_basis(self.basis, self.prior, lean, self.resolution)

    def lasting(self, functions: float, stations: Constant | None) -> AbstractBasis:
        """Build the basis of what does not change."""
        smooth = self.space(functions, 1)
        return smooth if stations is None else Concatenated([smooth, Indicators(stations, smooth.manifold)])

    def start(self, basis: AbstractBasis, variance: float) -> AbstractPrior:
        """Return the starting prior of a basis in space."""
        if isinstance(basis, Concatenated) and type(own := basis.parts[-1]) is Indicators:
            return Blocks((self.start(basis.parts[0], 0.8 * variance), Independent(own.sizes, 0.2 * variance)))
        if isinstance(self.prior, AbstractPrior):
            return self.prior
        return named_prior(self.prior, basis, variance, self.geography.sites)


def stations_of(sample: Sample, most: int) -> Constant | None:
    """Return the places of the points, if they are few and measured again and again."""
    places = sample.anchors[sample.at_point, :-1]
    distinct = places[label_sites(places)[0]]
    return Constant(distinct) if 1 < len(distinct) <= min(most, len(places) / _REPEATS) else None


def geography_of(sample: Sample, frame: Frame) -> Geography:
    """Return that of the places, whatever their times."""
    sites = sample.coords[:, :-1]
    geography = Geography.of(sites[label_sites(sites)[0]], sample.anchors[:, :-1], None, frame.manifold)
    if len(geography.anchors) < 3 or np.ptp(sample.coords[:, -1]) == 0:
        raise JaxfrkError("Too few rows: a fit with `time` needs three distinct places and two distinct times.")
    return geography


def space_time_model(training: Training, choices: Choices) -> Problem:
    """Choose the descriptive or the dynamic form, and complete the model."""
    (encoding, sample, family), frame, dynamics = training.responses[0], training.frame, choices.dynamics
    assert frame.clock is not None
    check_choice("dynamics", dynamics, DYNAMICS)
    geography = geography_of(sample, frame)
    parts = _Parts(sample, geography, choices.resolution * detail(sample, family, -1), choices.basis, choices.prior)
    asked = training.features | choices.features
    filters = dynamics == "auto" and _filters(sample, asked)
    if dynamics in ("auto", "descriptive") and not filters:
        return Problem(*_descriptive(parts, frame.clock, family), [encoding], choices)
    Dynamic.scope.check(asked)
    return Problem(*_dynamic(parts, dynamics), [encoding], choices)


def _filters(sample: Sample, asked: Features) -> bool:
    if not Dynamic.scope.allows(asked):
        return False
    counts = np.bincount(sample.anchors[:, -1].astype(int))
    return len(counts) >= _MANY_PERIODS and counts.max() <= min(_MOST_PER_PERIOD, 8 * counts.mean())


def _affordable(periods: float) -> float:
    return np.clip((_FILTER_OPERATIONS / periods) ** (1 / 3), _FEWEST_FUNCTIONS, _MOST_FILTERED)


def _descriptive(parts: _Parts, clock: Clock, family: Family | None) -> tuple[Model, Data]:
    sample, times = parts.sample, parts.sample.coords[:, -1]
    wanted = np.ptp(times) if clock.regular else min(2 * np.ptp(times), 4 * len(sample.response) ** (1 / 3))
    spacing = np.ptp(times) / math.ceil(min(wanted, _TENSOR_ENTRIES / 3 / _FEWEST_FUNCTIONS**2))
    spacing = math.ceil(spacing - 1e-9) if clock.regular else spacing
    knots = math.ceil(np.ptp(times) / spacing - 1e-9) + 3
    # Many knots are eliminated one after another, and few all together, in boxes of space.
    functions = max((_TENSOR_ENTRIES / 3 / knots) ** 0.5, (_TENSOR_ENTRIES / 5 / knots**2) ** (2 / 3))
    informed = informed_by(len(sample.response), family is not None and family.counts)
    changing = parts.space(min(functions, max((1 - _LASTING_SHARE) * informed / knots, _FEWEST_CHANGING)), knots - 2)
    functions = min(functions * np.clip(100 / knots, 1, 8), _LASTING_SHARE * informed)
    lasting = parts.lasting(functions, stations_of(sample, MOST_STATIONS))
    r = changing.size
    check_numbers(
        20 * r * knots * (min(r, 3 * knots * r**0.5) if changing.compact else r * knots), "Lower `resolution`."
    )
    axis = times.min() - spacing, spacing, knots
    basis = Concatenated([Tensor(changing, *axis), Tensor(lasting, *axis, lasting=True)])
    data = sample.data(basis)
    beta, variance, noise, family = starting_values(sample, data, family)
    with explaining("`prior` does not suit `basis`."):
        moving = Temporal(parts.start(changing, (1 - _LASTING_SHARE) * variance), knots, 3.0, spacing * clock.step)
        prior = Blocks((moving, parts.start(lasting, _LASTING_SHARE * variance)))
        return Model(basis, prior, noise, beta, family=family), data


def _dynamic(parts: _Parts, dynamics: str) -> tuple[Dynamic, Series]:
    sample = parts.sample
    plain = dataclasses.replace(sample.data(None), fine_scale_weight=None)
    series = Series.of(plain)
    periods = len(series.schedule)
    functions = _affordable(periods)
    changing = parts.space(_MOST_FULL if dynamics == "full" else functions, periods)
    lasting = parts.lasting(0.6 * functions, stations_of(sample, int(5 * functions)))
    check_numbers(3 * periods * changing.size * (3 * changing.size + lasting.size), "Lower `resolution`.")
    beta, variance, noise, _ = starting_values(sample, series, None)
    if series.std is None:
        noise = Noise(error=noise.error)
    flat = unwrapped(changing)
    whole = isinstance(flat, Splines) and all(grid.kept is None for grid in flat.grids)
    with explaining("The dynamic model cannot be built."):
        kinds = {"diagonal": Diagonal, "full": Full}
        advects = dynamics == "advection" or (dynamics == "auto" and whole)
        propagator = (
            Advection(flat, _velocity(changing, series, beta) if whole else 0)
            if advects
            else kinds.get(dynamics, Scalar)(changing.sizes)
        )
        fresh, fixed = parts.start(changing, 0.4 * variance), parts.start(lasting, _LASTING_SHARE * variance)
        return Dynamic(changing, fresh, propagator, noise, beta, lasting=(lasting, fixed)), series


def _velocity(basis: AbstractBasis, series: Series, beta: np.ndarray) -> np.ndarray:
    """Guess it, since the likelihood has other maxima where a field moves further than its range."""
    coords, spacing = np.asarray(series.coords), unwrapped(basis).spacing
    residuals = np.asarray(series.response) - np.asarray(series.covariates) @ beta
    return spacing * drift(basis.manifold.embed(coords[:, :-1]) / spacing, coords[:, -1].astype(int), residuals)
