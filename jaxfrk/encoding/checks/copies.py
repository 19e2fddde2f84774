"""Rows that are only copies of others, as when two exports of one survey are joined.

Repeats at one place measure the error, so copies would show that there is none. That is so even if one export has
rounded its coordinates, or has worked them out a little differently.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxfrk.encoding.columns import count, rows
from jaxfrk.encoding.sample import Sample
from jaxfrk.errors import warn
from jaxfrk.geometry.sites import label_sites

Rounding = Callable[[np.ndarray], np.ndarray]

_HARMLESS = 0.2  # the share of ties among repeats, by which they lower the error variance
_BEYOND_CHANCE = 3
_MOST_PAIRS = 500  # on which the ways of rounding are tried
_RARE = 0.02  # the chance that two rows tie, below which a single near tie is taken for a copy
_GAP = 5  # how many times further apart than any copies the next rows with equal values lie


def without_copies(sample: Sample, covariates: Sequence[np.ndarray], labels: pd.Index, axes: int) -> Sample:
    """Count each copied row once, with a warning, unless its error is known.

    Args:
        sample: The training rows.
        covariates: Their columns that the trend reads, apart from the coordinates.
        labels: Those of the rows.
        axes: The number of coordinates in space. A time may follow them.
    """
    own = np.arange(len(sample.response))
    if len(np.unique(sample.response)) == len(own):
        return sample
    others = [
        *covariates,
        *([] if sample.censored is None else [(1 + own) * sample.censored]),
    ]  # equal limits are no copies
    places, values = sample.anchors[:, :axes], np.column_stack([sample.response, *others])
    times = sample.anchors[:, axes:]
    found, ties = [_twins(np.column_stack([places, times]), values)], _near_ties(places, times, values)
    if (rounding := _find_rounding(ties, values[:, 0])) is not None:
        found.append(_rounded_twins(places, times, values, rounding))
    if (shift := _find_shift(ties)) is not None:
        found.append(_twins(np.column_stack([_label_close_places(places, shift), times]), values))
    twin = max(found, key=lambda twin: np.sum(twin != own))
    twin = np.where(sample.source[sample.dataset] >= 0, twin, own)
    if not (copied := twin != own).any():
        return sample
    nearly = "" if np.array_equal(places[twin], places) else ", but for rounding or a tiny shift,"
    warn(
        f"{count(copied.sum(), 'row')} of {len(copied):,} only repeat{'s' * int(copied.sum() == 1)} the place"
        f"{nearly} and the values of another ({rows(labels[copied])}). Each"
        " counts once, since a copy is no evidence that there is no error. For exact Gaussian values, pass std=0."
    )
    return sample.merged(twin)


def _twins(places: np.ndarray, values: np.ndarray) -> NDArray[np.integer]:
    """Return the first row that each repeats exactly, or itself where copies are few or chance explains them.

    The first column of `values` is the response.
    """
    place, none, response = label_sites(places)[1], np.arange(len(places)), values[:, 0]
    if place.max() + 1 == len(place):
        return none
    first, alike = label_sites(np.column_stack([place, values]))
    pairs, ties = (np.sum(size * (size - 1.0)) / 2 for size in map(np.bincount, (place, alike)))
    if ties < _HARMLESS * pairs or (
        ties < pairs and ties < _BEYOND_CHANCE * pairs * _chance(place[first], response[first], response)
    ):
        return none
    return first[alike]


def _chance(place: np.ndarray, distinct: np.ndarray, response: np.ndarray) -> float:
    """Return the probability that two repeats tie: at a common value such as zero, or by rounding."""
    deviations = distinct - (np.bincount(place, distinct) / np.bincount(place))[place]
    scatter = math.sqrt(np.sum(deviations**2) / (len(place) - place.max() - 1))
    step = np.median(np.diff(np.unique(response)))
    return 1.0 if scatter == 0 else max(_chance_anywhere(response), step / (2 * math.sqrt(math.pi) * scatter))


def _chance_anywhere(response: np.ndarray) -> float:
    """Return the probability that any two rows tie."""
    counts = np.unique(response, return_counts=True)[1]
    return float(np.sum(counts * (counts - 1.0)) / len(response) ** 2)


class _NearTies(NamedTuple):
    """Pairs of rows with the same time and values, at places that differ by little. The closest come first.

    Attributes:
        places: The coordinates of one row of each pair.
        other_places: The coordinates of the other row.
        steps: The largest difference between the two in any coordinate.
        limit: Half the distance between places if they were evenly spread. Every step is below it.
    """

    places: np.ndarray
    other_places: np.ndarray
    steps: np.ndarray
    limit: float


def _near_ties(places: np.ndarray, times: np.ndarray, values: np.ndarray) -> _NearTies:
    """Find the pairs of rows that may be copies: they have equal values, and lie closer than places usually do."""
    limit = np.ptp(places, axis=0).max() / len(places) ** (1 / places.shape[1]) / 2
    tied = np.column_stack([times, values])
    order = np.lexsort([places[:, 0], *tied.T])
    first, second = order[:-1], order[1:]
    steps = np.abs(places[first] - places[second]).max(axis=1)
    pairs = np.flatnonzero((steps > 0) & (steps < limit) & (tied[first] == tied[second]).all(axis=1))
    pairs = pairs[np.argsort(steps[pairs])]
    return _NearTies(places[first[pairs]], places[second[pairs]], steps[pairs], limit)


def _find_shift(ties: _NearTies) -> float | None:
    """Return how far copies have moved, if several pairs are far closer than all the others, which is rarely chance."""
    before_gap = np.flatnonzero(_GAP * ties.steps < np.r_[ties.steps[1:], ties.limit])
    before_gap = before_gap[before_gap >= _BEYOND_CHANCE]
    return float(ties.steps[before_gap[0]]) if len(before_gap) else None


def _label_close_places(places: np.ndarray, shift: float) -> NDArray[np.integer]:
    """Label the places, with one label for any two that lie within `shift` of each other in every coordinate."""
    from scipy.sparse import coo_array, csgraph  # slow to import
    from scipy.spatial import KDTree

    first, site = label_sites(places)
    pairs = KDTree(places[first]).query_pairs(shift, p=np.inf, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(first), len(first)))
    return csgraph.connected_components(links, directed=False)[1][site]


def _find_rounding(ties: _NearTies, response: np.ndarray) -> Rounding | None:
    """Return the way of rounding that turns the most places into those of another row with the same values, if any."""
    a, b, steps = ties.places[:_MOST_PAIRS], ties.other_places[:_MOST_PAIRS], ties.steps[:_MOST_PAIRS]
    if not len(steps):
        return None
    found = [(np.sum(_are_same(each(a), b) | _are_same(each(b), a)), each) for each in _roundings(a, steps)]
    matches, best = max(found, key=lambda both: both[0])
    return best if matches > (0 if _chance_anywhere(response) < _RARE else _BEYOND_CHANCE) else None


def _roundings(places: np.ndarray, steps: np.ndarray) -> Iterator[Rounding]:
    """Yield the ways that may have moved places by such steps: float32, and decimal places or significant digits."""
    yield lambda x: x.astype(np.float32).astype(float)
    largest = math.floor(math.log10(np.abs(places).max() + steps.max()))
    for decimals in range(math.ceil(-math.log10(steps.min())), math.floor(-math.log10(2 * steps.max())) - 1, -1):
        for whole in (np.round, lambda x: np.trunc(x * (1 + 1e-15))):
            yield functools.partial(_to_decimals, whole, decimals)
        yield functools.partial(_to_digits, decimals + largest)


def _to_decimals(whole: Rounding, decimals: int | np.ndarray, x: np.ndarray) -> np.ndarray:
    return whole(x * 10.0**decimals) / 10.0**decimals


def _to_digits(digits_after_first: int, x: np.ndarray) -> np.ndarray:
    return _to_decimals(np.round, digits_after_first - np.floor(np.log10(np.abs(x) + (x == 0))), x)


def _are_same(first: np.ndarray, second: np.ndarray) -> NDArray[np.bool_]:
    return np.isclose(first, second, rtol=1e-13, atol=0).all(axis=1)


def _rounded_twins(
    places: np.ndarray, times: np.ndarray, values: np.ndarray, rounding: Rounding
) -> NDArray[np.integer]:
    """Return what `_twins` does, where a row with a round place is at one place with all that round to it.

    Of a row and its rounded copy, the precise one stands for both.
    """
    is_round, cell = _are_same(rounded := rounding(places), places), label_sites(np.column_stack([rounded, times]))[1]
    merged = np.where((np.bincount(cell, is_round) > 0)[cell, None], rounded, places)
    order, twin = np.argsort(is_round, kind="stable"), np.empty(len(places), int)
    twin[order] = order[_twins(np.column_stack([merged, times])[order], values[order])]
    return twin
