"""Running the core's prediction and simulation on the rows of a table."""

from collections.abc import Callable

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.errors import warn
from jaxfrk.geometry.sites import label_sites
from jaxfrk.inference.estimate import Estimate
from jaxfrk.models.data import Data
from jaxfrk.models.model import Model
from jaxfrk.models.prediction import Points, predict, simulate
from jaxfrk.tables.columns import count
from jaxfrk.tables.columns import rows as name_rows
from jaxfrk.tables.encoding import NewRows
from jaxfrk.tables.nugget import identified

_BLOCK_SIZES = [2**k for k in range(9, 18)]  # few, so that few programs are compiled
_LEAST_COVERAGE = 0.5


def moments(
    estimate: Estimate, data: Data, rows: NewRows, report: Callable[[str], None]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the mean and the variance of the process, computed a block of rows at a time."""
    n = len(rows.coords)
    points = _labelled(data, rows) if identified(data) else Points(rows.coords, rows.covariates)
    size = next((size for size in _BLOCK_SIZES if size >= n), _BLOCK_SIZES[-1])
    results = np.empty((3, n))
    with jax.enable_x64(True):
        for start in range(0, n, size):
            stop = min(start + size, n)
            block = np.minimum(np.arange(start, start + size), n - 1)
            chosen = jax.tree.map(lambda column, block=block: column[block], points)
            prediction = predict(estimate.model, data, chosen, estimate.posterior)
            results[:, start:stop] = np.array(prediction)[:, : stop - start]
            report(f"Predicted {stop:,} of {n:,} rows")
    mean, variance, coverage = results
    _warn_beyond(rows, coverage < _LEAST_COVERAGE)
    return mean, variance


def draws(
    model: Model, data: Data, rows: NewRows, error_variance: NDArray[np.float64], number: int, seed: int
) -> NDArray[np.float64]:
    """Return joint draws of the process plus independent errors, rows × number."""
    if not len(rows.coords):
        return np.empty((0, number))
    with jax.enable_x64(True):
        for_process, for_errors = jax.random.split(jax.random.key(seed))
        process = np.asarray(simulate(model, data, _labelled(data, rows), for_process, number)).T
        _warn_beyond(rows, beyond_reach(model.basis, rows.coords))
        return process + np.sqrt(error_variance)[:, None] * np.asarray(jax.random.normal(for_errors, process.shape))


def beyond_reach(basis: AbstractBasis, coords: ArrayLike) -> NDArray[np.bool_]:
    """Mark the points that some resolution of the basis mostly misses."""
    with jax.enable_x64(True):
        return np.asarray(_coverage(basis, coords)) < _LEAST_COVERAGE


def _labelled(data: Data, rows: NewRows) -> Points:
    """Label the sites. Where the fine-scale variance is only a judgement, no residual is taken as a measure of ξ."""
    known = data.coords if identified(data) else data.coords[:0]
    _, site = label_sites(np.concatenate([known, rows.coords]))
    return Points(rows.coords, rows.covariates, site[len(known) :] + (len(data.coords) - len(known)))


@jax.jit
def _coverage(basis: AbstractBasis, coords: jax.Array) -> jax.Array:
    return jax.vmap(basis.shortfall)(coords).coverage


def _warn_beyond(rows: NewRows, outside: NDArray[np.bool_]) -> None:
    beyond = rows.index[rows.complete][outside]
    if len(beyond):
        warn(
            f"The basis does not fully reach {count(len(beyond), 'point')} outside the region of the training data"
            f" ({name_rows(beyond)}). With distance, predictions there fall back to the trend and the prior's variance."
        )
