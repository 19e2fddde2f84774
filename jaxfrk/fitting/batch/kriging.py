"""Kriging the new points of many small fits, as stacks."""

import itertools
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrk.engines.neighbours.conditioned import ByNeighbours
from jaxfrk.engines.neighbours.covariance import Rows
from jaxfrk.engines.neighbours.kriging import Kriged, krige_group
from jaxfrk.engines.neighbours.sites import GivenSites, OrderedSites
from jaxfrk.fitting.batch.members import BYTES_PER_ENTRY, Variances, batches, can_be_member
from jaxfrk.linalg.arrays import ladder
from jaxfrk.linalg.stacks import Runner, picked, stacked, unstacked
from jaxfrk.models.data import padded_columns
from jaxfrk.models.targets import Points

_FEWEST_POINTS, _MOST_POINTS = 128, 2048  # that share one factorisation


def krige_together(fits: Sequence[ByNeighbours], points: Sequence[Points]) -> Iterator[tuple[int, Kriged]]:
    """Yield the number of each fit that a batch can serve, and what its sites say of its points, in any order."""
    able = {k: fit for k, fit in enumerate(fits) if can_be_member(fit.model, fit.data)}
    variances = {k: Variances.of(fit.model)._replace(family=None) for k, fit in able.items()}
    kinds = {k: (jax.tree.structure(variances[k]), padded_columns(len(fit.model.beta))) for k, fit in able.items()}
    for batch in batches(kinds, {k: fit.data for k, fit in able.items()}):
        numbers = batch.members
        given = [GivenSites.of(fits[k].model, fits[k].data, np, batch.sites).padded(batch.rows) for k in numbers]
        new = jax.tree.map(lambda *each: np.concatenate(each), *(fits[k].new_rows(points[k]) for k in numbers))
        counts = np.array([len(points[k].coords) for k in numbers])
        owner, places = _in_runs(counts, min(ladder(np.median(counts), _FEWEST_POINTS), _MOST_POINTS))
        run = Runner.of(len(owner), BYTES_PER_ENTRY * batch.sites * (batch.sites + places.shape[1]))
        members = picked((stacked([variances[k] for k in numbers]), stacked(given)), owner)
        runs = (each for part in run.in_parts(_kriged, *members, new.at(places)) for each in unstacked(part))
        for number, count, run_count in zip(numbers, counts, np.bincount(owner), strict=True):
            own = zip(*itertools.islice(runs, run_count), strict=True)
            yield number, Kriged._make(np.concatenate(parts)[:count] for parts in own)


def _in_runs(counts: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Cut each member's points into runs of one length. Return each run's member, and its points, padded with −1."""
    runs = -(-counts // length)
    owner = np.repeat(np.arange(len(counts)), runs)
    own = length * (np.arange(len(owner)) - (runs.cumsum() - runs)[owner])[:, None] + np.arange(length)[None]
    return owner, np.where(own < counts[owner, None], (counts.cumsum() - counts)[owner, None] + own, -1)


def _kriged(fitted: Variances, given: GivenSites, new: Rows) -> Kriged:
    every = jnp.arange(len(given.places), dtype=np.int32)  # with all the sites, their order does not matter
    sites = OrderedSites.ranked(given, every, every)
    return krige_group(fitted.covariance(sites.columns.dtype), sites.rows, sites.columns, every, new)
