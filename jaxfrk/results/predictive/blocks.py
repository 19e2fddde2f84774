"""Running the core's prediction on the rows of a table."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxfrk.encoding.columns import count
from jaxfrk.encoding.columns import rows as name_rows
from jaxfrk.encoding.encoder import NewRows
from jaxfrk.engines.lattices.sums import Summed
from jaxfrk.errors import warn
from jaxfrk.geometry.sites import hash_sites, label_sites
from jaxfrk.linalg.arrays import ladder
from jaxfrk.models.conditioned import Conditioned
from jaxfrk.models.data import Data
from jaxfrk.models.targets import Points, Regions

_MOST_POINTS = 2**18  # in a block, after each of which progress is reported
_MOST_REGIONS = 256  # in a block
_NUMBERS = 2**24  # in the largest array of a block of regions
_LEAST_COVERAGE = 0.5


def predict_rows(
    conditioned: Conditioned,
    rows: NewRows,
    smooth: bool,
    universal: bool,
    report: Callable[[str], None],
    error: np.ndarray | float = 0.0,
) -> tuple[NDArray[np.floating], NDArray[np.floating]]:
    """Return the mean and the variance of the process, or of its `smooth` part, a block of rows at a time.

    `error` is as in `Conditioned.predict`, and rows that are regions take none.
    """
    points, results = as_points(conditioned.data, rows, smooth, conditioned.data.identified), np.empty((3, rows.number))
    errors = np.broadcast_to(error, rows.number)
    for block, where in _point_blocks(points) if rows.at_points else _region_blocks(points, rows, conditioned):
        prediction = conditioned.predict(where, universal, errors[block])
        results[:, block] = np.array(prediction)[:, : block.stop - block.start]
        report(f"Predicted {block.stop:,} of {rows.number:,} rows")
    check_reach(rows, results[2])
    return results[0], results[1]


def as_points(data: Data, rows: NewRows, smooth: bool, labelled: bool) -> Points:
    """Label the sites. Where the fine-scale variance is only a judgement, no residual is taken as a measure of ξ."""
    weight = None if np.all(rows.fine_scale_weight == 1) else rows.fine_scale_weight
    offset = rows.offset if rows.offset.any() else None
    if smooth or not labelled:
        return Points(rows.coords, rows.covariates, None, np.zeros(len(rows.coords)) if smooth else weight, offset)
    known = data.coords if data.identified and not isinstance(data, Summed) else data.coords[:0]
    site = label_sites(np.concatenate([known, rows.coords]))[1][len(known) :]
    new = len(data.coords) + hash_sites(rows.coords).astype(np.int32)
    return Points(rows.coords, rows.covariates, np.where(site < len(known), site, new), weight, offset)


def _point_blocks(points: Points) -> Iterator[tuple[slice, Points | Regions]]:
    """Cut points into blocks of one size."""
    total = len(points.coords)
    size = math.ceil(total / math.ceil(total / _MOST_POINTS))
    for start in range(0, total, size):
        block = slice(start, min(start + size, total))
        yield block, jax.tree.map(lambda column, block=block: column[block], points)


def _region_blocks(points: Points, rows: NewRows, conditioned: Conditioned) -> Iterator[tuple[slice, Points | Regions]]:
    """Cut regions into blocks of one shape. The points that pad a block have no weight."""
    longest = max(conditioned.numbers_per_region, int(np.bincount(rows.row).max()) * 8)
    size = min(ladder(rows.number, 8), _MOST_REGIONS, ladder(_NUMBERS // longest, 8))
    bounds = np.searchsorted(rows.row, np.arange(0, rows.number + size, size))
    entries = np.arange(ladder(np.diff(bounds).max(), 8))
    for start, first, length in zip(range(0, rows.number, size), bounds, np.diff(bounds), strict=False):
        chosen, used = np.minimum(first + entries, len(rows.row) - 1), entries < length
        members = jax.tree.map(lambda column, chosen=chosen: column[chosen], points)
        regions = Regions(members, (rows.row[chosen] - start) * used, rows.weight[chosen] * used, size)
        yield slice(start, min(start + size, rows.number)), regions


def check_reach(rows: NewRows, reach: Any) -> None:
    """Warn of rows that the model does not reach, given its coverage of each row or of each of their sites."""
    reach = reach if len(reach) == rows.number else np.bincount(rows.row, reach) / np.bincount(rows.row)
    beyond = rows.index[rows.complete][reach < _LEAST_COVERAGE]
    if len(beyond):
        warn(
            f"The model does not fully reach {count(len(beyond), 'point')} outside the region or the times of the"
            f" training data ({name_rows(beyond)}). With distance, predictions there fall back to the trend and the"
            " prior's variance."
        )
