"""A field for each period beside the lasting one.

Each period gets a basis as fine as its own sites inform. The lasting field couples them all, so a factorisation
soon costs more than any other here. Past a modest cost the lasting basis is coarsened first, and then both, down to
cells as wide as the gaps between a period's sites. Only a far higher cost coarsens them further.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.basis.effects.additive import Additive, Term
from jaxfrk.basis.effects.periods import Periods
from jaxfrk.basis.indicators import Indicators
from jaxfrk.defaults.geography import Geography
from jaxfrk.defaults.priors import named_prior
from jaxfrk.defaults.problem import Choices, Problem
from jaxfrk.defaults.spacetime import MOST_STATIONS, geography_of, stations_of
from jaxfrk.defaults.spatial import detail, spatial_basis, starting_values, with_unresolved
from jaxfrk.encoding.sample import Sample
from jaxfrk.encoding.training import Training
from jaxfrk.engines.lattices.model import Model
from jaxfrk.errors import JaxfrkError, explaining
from jaxfrk.geometry.sites import label_sites
from jaxfrk.linalg.room import check_numbers
from jaxfrk.priors.abstract import AbstractPrior
from jaxfrk.priors.blocks import Blocks
from jaxfrk.priors.independent import Independent
from jaxfrk.priors.serial import Serial

_MODEST, _HIGHEST = 1e7, 1.5e8  # entries that a factorisation of a model with a family updates
_GAUSSIAN = 6  # times as many, since its fit takes far fewer factorisations
_COARSEST = 1.6  # times the width of the default cells
_FEWEST_SITES, _FEWEST_FUNCTIONS, _MOST_FUNCTIONS = 3, 40, 20_000
_COPIES = 3  # numbers in memory, for each such entry
_PROBES = 9  # periods


def period_model(training: Training, choices: Choices) -> Problem:
    """Complete the model. Only the times that have data get coefficients; a prediction adds any others."""
    (encoding, sample, family), kind, d = training.responses[0], choices.dynamics, len(training.frame.coords)
    check_periods(sample, kind)
    geography, times = geography_of(sample, training.frame), tuple(np.unique(sample.coords[:, -1]).tolist())
    gaps = [geography.gap() / detail(sample, family, d)]
    gaps.insert(0, max(_gap(sample, geography), gaps[0]))
    cost = functools.partial(_cost, periods=len(times), axes=d, linked=kind != "independent")
    (changing, lasting), notes = _bases(geography, gaps, choices, cost, _GAUSSIAN if family is None else 1)
    updated, apart = cost(changing.size, lasting.size)
    check_numbers(_COPIES * updated, "Lower `resolution`, or join periods.")
    terms = [Term(Periods(changing, times, kind != "independent"), 0, d + 1), Term(lasting, 0, d)]
    if (stations := stations_of(sample, min(MOST_STATIONS, lasting.size))) is not None:
        terms.append(Term(Indicators(stations, lasting.manifold), 0, d))
    data = sample.data(basis := Additive(terms, apart and changing.compact))
    beta, variance, noise, family = starting_values(sample, data, family)

    def start(own: AbstractBasis, share: float) -> AbstractPrior:
        given = choices.prior
        return given if isinstance(given, AbstractPrior) else named_prior(given, own, share * variance, geography.sites)

    with explaining("`prior` does not suit `basis`."):
        walked = 1 + (kind == "random_walk") * (np.mean(times) - times[0])
        priors = [Serial(start(changing, 0.5 / walked), kind, times), start(lasting, 0.5)]
        prior = Blocks((*priors, *(Independent(each.sizes, 0.1 * variance) for each in terms[2:])))
        noise = noise if choices.samples else with_unresolved(noise, sample, family, basis, prior)
        return Problem(Model(basis, prior, noise, beta, family=family), data, [encoding], choices, notes=notes)


def check_periods(sample: Sample, kind: str) -> None:
    """Raise unless most rows lie in periods that have enough places for a field."""
    rows = sample.weights.tocoo()
    period = np.unique(sample.coords[rows.col, -1], return_inverse=True)[1]
    distinct = label_sites(np.column_stack([sample.anchors[rows.row, :-1], period]))[0]
    if np.median(np.bincount(period[distinct])[period]) < _FEWEST_SITES:
        raise JaxfrkError(
            f"dynamics={kind!r} gives each time a field, but most times have fewer than {_FEWEST_SITES} places."
            " Pass a column of periods, such as the year, as `time`; or leave `dynamics` out."
        )


def _gap(sample: Sample, geography: Geography) -> float:
    """Return the typical distance between the places of one period."""
    rows = sample.weights.tocoo()
    times, found = sample.coords[rows.col, -1], []
    for time in np.sort(times)[np.linspace(0, len(times) - 1, 2 * _PROBES + 1)[1::2].astype(int)]:
        sites, anchors = sample.coords[np.unique(rows.col[times == time])], sample.anchors[rows.row[times == time]]
        own = Geography.of(sites[:, :-1], anchors[:, :-1], None, geography.manifold)
        found.append(own.gap() if len(own.anchors) >= _FEWEST_SITES else math.inf)
    return min(float(np.median(found)), max((gap for gap in found if gap < math.inf), default=geography.gap()))


def _bases(
    geography: Geography, gaps: list[float], choices: Choices, cost: Callable[..., tuple[float, bool]], richer: float
) -> tuple[list[AbstractBasis], tuple[tuple[str, str], ...]]:
    """Return the basis of a period and the lasting one, given the gaps that inform them; and any note."""

    def space(gap: float, functions: float = _MOST_FUNCTIONS, resolution: float = 1) -> AbstractBasis:
        own = dataclasses.replace(geography, spacing=gap, budget=functions, single=True)
        return spatial_basis(choices.basis, choices.prior, own, resolution)

    def most(functions: float, budget: float, changing: float | None = None) -> float:
        while functions > _FEWEST_FUNCTIONS and cost(changing or functions, functions)[0] > budget:
            functions *= 0.98
        return functions

    if isinstance(choices.basis, AbstractBasis):
        return [space(gaps[0])] * 2, ()
    informed, least, finest = (space(gap).size for gap in (gaps[0], _COARSEST * gaps[0], gaps[1]))
    changing = max(most(informed, richer * _MODEST), most(least, _HIGHEST))
    found = [space(gaps[0], changing, choices.resolution)] * 2
    if (lasting := most(finest, richer * _MODEST, changing)) > 1.5 * changing:
        found[1] = space(gaps[1], lasting, choices.resolution)
    if found[0].size >= 0.8 * informed:
        return found, ()
    text = f"a period has {found[0].size:,} functions, and would have {informed:,} alone; `resolution` refines them"
    return found, (("  for speed", text),)


def _cost(changing: float, lasting: float, periods: int, axes: int, linked: bool) -> tuple[float, bool]:
    """Estimate the entries that a factorisation updates, and say whether it takes the periods apart.

    It either halves space, with cuts through all the periods, or else time.
    """
    cut = 2 * (periods * changing ** (1 - 1 / axes) + lasting ** (1 - 1 / axes))
    by_space = 80 * cut**2 * max(cut / 500, 1) ** 0.6 + 20 * cut * (periods * changing + lasting) * (axes == 1)
    by_time = periods * (2 * lasting**2 + (12 * changing if linked else 500) * changing) + lasting**3 / 600
    return min(by_space, by_time), by_time < by_space and not linked
