"""Running the core's prediction on the rows of a table."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxfrk.encoding.columns import count
from jaxfrk.encoding.columns import rows as name_rows
from jaxfrk.encoding.encoder import NewRows
from jaxfrk.errors import warn
from jaxfrk.geometry.sites import hash_sites, label_sites, nearby_order
from jaxfrk.inference.loop import Estimate
from jaxfrk.inference.padding import padded_rows, with_columns
from jaxfrk.linalg.arrays import ladder, resized
from jaxfrk.linalg.platforms import chunk_scale
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data, padded_columns
from jaxfrk.models.posterior import condition
from jaxfrk.models.prediction import predict_points, predict_regions
from jaxfrk.models.sums import Summed
from jaxfrk.models.targets import Points, Prediction, Regions

_BLOCK_SIZES = 2**9, 2**12, 2**15, 2**17  # few, so that few programs are compiled
_NUMBERS = 2**24  # in the largest array of a block
_MOST_BLOCKS = 16  # before the next size serves
_MOST_REGIONS = 256  # in a block
_FEWEST_SORTED = 2**13
_MOST_PADDED = 2**13  # training rows
_LEAST_COVERAGE = 0.5


def moments(
    estimate: Estimate, data: Data, rows: NewRows, smooth: bool, universal: bool, report: Callable[[str], None]
) -> tuple[NDArray[np.floating], NDArray[np.floating]]:
    """Return the mean and the variance of the process, or of its `smooth` part, a block of rows at a time."""
    model, points = estimate.model, as_points(data, rows, smooth, data.identified)
    if rows.at_points:
        (data, points), columns = _common_shape(data, points), padded_columns(len(model.beta))
        points = replaced(points, covariates=resized(rows.covariates, columns))
        posterior = replaced(estimate.posterior, working=None).with_columns(columns)
        *known, posterior = jax.device_put(
            (model.planner().pattern, with_columns(model, columns), data.with_columns(columns), posterior)
        )
        at_points = functools.partial(predict_points, *known, posterior=posterior, universal=universal)
        order = nearby_order(rows.coords) if rows.number > _FEWEST_SORTED else slice(None)
        points = jax.tree.map(lambda column: column[order], points)
        return in_blocks(rows, *point_blocks(at_points, points, model.basis.width), report, order)
    plan = model.plan(data)
    posterior, factor = condition(plan, model, data)
    over = functools.partial(
        predict_regions, plan, model, data, posterior=posterior, factor=factor, universal=universal
    )
    return in_blocks(rows, *region_blocks(over, points, rows, max(model.basis.size, len(data.coords))), report)


def _common_shape(data: Data, points: Points) -> tuple[Data, Points]:
    """Let fits to different numbers of rows share one compiled prediction."""
    if points.site is None:
        return Data(points.coords[:0], points.coords[:0, 0]), points
    if data.footprints is not None or isinstance(data, Summed) or len(data.response) > _MOST_PADDED:
        return data, points
    rows, sites = padded_rows(data), len(data.coords)
    return data.padded(rows), replaced(points, site=np.where(points.site < sites, points.site, rows))


def in_blocks(
    rows: NewRows,
    size: int,
    block: Callable[[int], Prediction],
    report: Callable[[str], None],
    order: Any = slice(None),
) -> tuple[NDArray[np.floating], NDArray[np.floating]]:
    """Collect the means and variances from a function that predicts `size` rows from a place in the `order`."""
    n, results = rows.number, np.empty((3, rows.number))
    for start in range(0, n, size):
        stop = min(start + size, n)
        results[:, start:stop] = np.array(block(start))[:, : stop - start]
        report(f"Predicted {stop:,} of {n:,} rows")
    results[:, order] = results.copy()
    check_reach(rows, results[2])
    return results[0], results[1]


def as_points(data: Data, rows: NewRows, smooth: bool, labelled: bool) -> Points:
    """Label the sites. Where the fine-scale variance is only a judgement, no residual is taken as a measure of ξ."""
    weight = None if np.all(rows.fine_scale_weight == 1) else rows.fine_scale_weight
    if smooth or not labelled:
        return Points(rows.coords, rows.covariates, None, np.zeros(len(rows.coords)) if smooth else weight)
    known = data.coords if data.identified and not isinstance(data, Summed) else data.coords[:0]
    site = label_sites(np.concatenate([known, rows.coords]))[1][len(known) :]
    new = len(data.coords) + hash_sites(rows.coords).astype(np.int32)
    return Points(rows.coords, rows.covariates, np.where(site < len(known), site, new), weight)


def point_blocks(
    function: Callable[[Points], Prediction], points: Points, cost: int
) -> tuple[int, Callable[[int], Prediction]]:
    """Return the arguments of `in_blocks`, for a function that holds `cost` numbers for each point."""
    sizes = [size for size in _BLOCK_SIZES if size * cost <= _NUMBERS * chunk_scale()] or _BLOCK_SIZES[:1]
    size = next((size for size in sizes if _MOST_BLOCKS * size >= len(points.coords)), sizes[-1])
    return size, lambda start: function(_padded(points, start, size))


def region_blocks(
    function: Callable[[Regions], Prediction], points: Points, rows: NewRows, cost: int
) -> tuple[int, Callable[[int], Prediction]]:
    """Do the same for regions."""
    longest = max(cost, int(np.bincount(rows.row).max()) * 8)
    size = min(ladder(rows.number, 8), _MOST_REGIONS, ladder(_NUMBERS // longest, 8))
    bounds = np.searchsorted(rows.row, np.arange(0, rows.number + size, size))
    entries = ladder(np.diff(bounds).max(), 8)

    def block(start: int) -> Prediction:
        members, region, weight = _padded((points, rows.row - start, rows.weight), bounds[start // size], entries)
        used = np.arange(entries) < np.diff(bounds)[start // size]
        return function(Regions(members, region * used, weight * used, size))

    return size, block


def _padded(columns: Any, start: int, size: int) -> Any:
    return jax.tree.map(lambda column: column.take(np.arange(start, start + size), 0, mode="clip"), columns)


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
