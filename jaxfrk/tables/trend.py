"""Checks on the training response and covariates, and the orthonormal form of the latter."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from jaxfrk.errors import JaxfrkError
from jaxfrk.tables.columns import count, listing

_RANK_TOLERANCE = 1e-11
_WIDEST_SCALE = 1e50
_ROUNDING = 100 * np.finfo(float).eps


def whitening(matrix: NDArray[np.floating], names: Sequence[str]) -> NDArray[np.floating]:
    """Return what makes the columns orthonormal, or raise if they are collinear."""
    n, p = matrix.shape
    if n < p + 3:
        raise JaxfrkError(f"Too few rows: a trend of {count(p, 'column')} needs {p + 3} or more, and there are {n}.")
    scale = np.abs(matrix).max(axis=0, initial=np.finfo(float).tiny)
    upper = np.linalg.qr(matrix / scale, mode="r") / np.sqrt(n)
    for j in np.flatnonzero(np.abs(upper.diagonal()) < _RANK_TOLERANCE)[:1]:
        weights = np.abs(np.linalg.solve(upper[:j, :j], upper[:j, j]))
        others = [name for name, weight in zip(names, weights, strict=False) if weight > 1e-8 * weights.max()]
        cause = f"a linear combination of {listing(others)}" if others else "zero in every row"
        raise JaxfrkError(f"The covariates are collinear: {names[j]!r} is {cause}. Remove it from the formula.")
    return scipy.linalg.solve_triangular(upper, np.diag(np.sign(upper.diagonal()))) / scale[:, None]


def is_constant(values: NDArray[np.floating]) -> bool:
    """Say whether values differ by no more than rounding."""
    return bool(np.ptp(values) <= _ROUNDING * np.abs(values).max())


def check_variation(response: NDArray[np.floating], covariates: NDArray[np.floating], name: str) -> None:
    """Raise if the response leaves nothing to map."""
    if is_constant(response):
        raise JaxfrkError(f"The response {name!r} is constant ({response[0]:g}), so there is nothing to map.")
    if not 1 / _WIDEST_SCALE < np.ptp(response) < _WIDEST_SCALE:
        raise JaxfrkError(
            f"The response {name!r} spans {np.ptp(response):.1e}, too extreme to square. Change its units."
        )
    if residuals(response, covariates).std() <= max(_ROUNDING * np.abs(response).max(), 1e-10 * response.std()):
        raise JaxfrkError(f"The covariates determine the response {name!r} exactly. Remove those derived from it.")


def residuals(response: NDArray[np.floating], covariates: NDArray[np.floating]) -> NDArray[np.floating]:
    """Return the residuals of least squares."""
    return response - covariates @ np.linalg.lstsq(covariates, response)[0]
