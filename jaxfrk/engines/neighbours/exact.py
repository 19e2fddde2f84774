"""Kriging and leaving out from one factorisation of the covariance of all the sites, where they are few.

A compiled program has one size. An accelerator takes the largest in its stride, but a CPU would either compile for
every size or work mostly on padding. So there a program fills the matrix in small squares, and LAPACK factorises it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from jaxfrk.engines.neighbours.covariance import Covariance, Rows
from jaxfrk.engines.neighbours.kriging import Kriged, krige_group
from jaxfrk.engines.neighbours.likelihood import Totals
from jaxfrk.engines.neighbours.sites import OrderedSites
from jaxfrk.linalg.arrays import AnyArray, is_traced, is_tracing, product
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.decompositions import solved_and_diagonal
from jaxfrk.linalg.loops import Loop
from jaxfrk.linalg.platforms import current_device

ALL_SITES = 1536  # up to which they count as few
_SIDE = 64  # of a square
_POINTS_AT_ONCE = 4096


def krige_exactly(covariance: Covariance, sites: OrderedSites, new: Rows) -> Kriged:
    """Krige new points from all the sites."""
    count, traced = len(new.label), is_tracing(covariance, sites, new)
    if not traced and _on_cpu():
        factor, dtype = _upper_factor(covariance, sites), sites.columns.dtype
        known = scipy.linalg.solve_triangular(factor, sites.columns[: len(factor)], "T", check_finite=False)
        parts = []
        for some in np.array_split(np.arange(count), 1 + count // _POINTS_AT_ONCE):
            across, prior = _in_squares(covariance, new.at(some), sites.head(len(factor))[0], False)
            across = scipy.linalg.solve_triangular(factor, across.T, "T", overwrite_b=True, check_finite=False)
            variance = np.maximum(prior - np.einsum("ij,ij->j", across, across), covariance.jitter * prior)
            parts.append((across.T @ known, variance))
        return Kriged._make(np.concatenate(each).astype(dtype) for each in zip(*parts, strict=True))
    rows, columns = _first_rows(sites)
    if traced or not count:
        return _krige_from_all(covariance, rows, columns, new)
    runs = [_krige_from_all(covariance, rows, columns, new.at(run)) for run in _runs(count, _POINTS_AT_ONCE)]
    return Kriged._make(np.concatenate(each)[:count] for each in zip(*runs, strict=True))


def exact_pulls(covariance: Covariance, sites: OrderedSites) -> Float[np.ndarray, "sites c+1"]:
    """Return D⁻¹V beside the diagonal of D⁻¹, for the covariance D of the sites and their columns V."""
    if not _on_cpu():
        return np.asarray(pulls_of_all(covariance, *_first_rows(sites)))
    root = scipy.linalg.lapack.dtrtri(_upper_factor(covariance, sites), overwrite_c=True)[0]
    pulls = root @ (root.T @ sites.columns[: len(root)]), np.einsum("ij,ij->i", root, root)
    return np.column_stack(pulls).astype(sites.columns.dtype)


def totals_of(sites: OrderedSites, pulls: Float[AnyArray, "sites c+1"]) -> Totals:
    """Return the sums that the trend is solved from, given those pulls. They hold no likelihood."""
    square = product(sites.columns[: len(pulls)].T, pulls[:, :-1])
    return Totals(square, square, 0 * square[0, 0], 0 * square[0, 0])


def prepare_exact(covariance: Covariance, sites: OrderedSites) -> None:
    """Begin to compile what kriging and leaving out will need."""
    if _on_cpu():
        _squares.prepare((covariance,), (sites.rows.at(_runs(_SIDE, _SIDE)),) * 2, 1)


def covariance_of(covariance: Covariance, rows: Rows) -> np.ndarray:
    """Return, on the host, the covariance of ξ among some sites."""
    matrix = _in_squares(covariance, rows, rows, False)[0]
    return matrix + np.diag(covariance.jitter * matrix.diagonal())


def _on_cpu() -> bool:
    return current_device().platform == "cpu"


def _first_rows(sites: OrderedSites) -> tuple[Rows, Any]:
    return sites.head(len(sites.columns) if is_traced(sites.count) else min(ALL_SITES, len(sites.columns)))


def _runs(count: int, length: int) -> np.ndarray:
    """Cut the numbers up to `count` into runs of this length, and pad the last with −1."""
    numbers = np.arange(count + -count % length, dtype=np.int32).reshape(-1, length)
    return np.where(numbers < count, numbers, -1)


def _upper_factor(covariance: Covariance, sites: OrderedSites) -> np.ndarray:
    """Return the upper Cholesky factor of the covariance of the sites, or NaN if it has none."""
    rows = sites.head(int(sites.count))[0]
    lower, variances = _in_squares(covariance, rows, rows, True)
    np.fill_diagonal(lower, variances * (1 + covariance.jitter) + covariance.errors(rows))
    factor, failed = scipy.linalg.lapack.dpotrf(lower.T, overwrite_a=True)
    return factor * np.nan if failed else factor


def _in_squares(covariance: Covariance, some: Rows, others: Rows, lower: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the covariance of ξ between two sets of rows, or just its `lower` part, and the variances of the first."""
    down, across = (_runs(len(rows.label), _SIDE) for rows in (some, others))
    i, j = np.tril_indices(len(down)) if lower else np.indices((len(down), len(across))).reshape(2, -1)
    matrix, variances = np.zeros((len(down), _SIDE, len(across), _SIDE)), np.zeros(down.shape)
    matrix[i, :, j], variances[i] = _squares((covariance,), (some.at(down[i]), others.at(across[j])), 1)[1]
    matrix = matrix.reshape(down.size, across.size)[: len(some.label), : len(others.label)]
    return matrix, variances.ravel()[: len(matrix)]


def _fill_squares(covariance: Covariance, pairs: tuple[Rows, Rows]) -> tuple[None, tuple[Array, Array]]:
    return None, (jax.vmap(covariance.between)(*pairs), jax.vmap(covariance.variances)(pairs[0]))


_squares = Loop(_fill_squares)


@program()
def _krige_from_all(covariance: Covariance, rows: Rows, columns: Array, new: Rows) -> Kriged:
    return krige_group(covariance, rows, columns, jnp.arange(len(columns), dtype=np.int32), new)


@program()
def pulls_of_all(covariance: Covariance, rows: Rows, columns: Array) -> Array:
    """Run `exact_pulls` as one compiled program."""
    return jnp.column_stack(solved_and_diagonal(covariance.within(rows), columns))
