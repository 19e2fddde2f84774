"""Data on which the likelihood has no maximum: collinear or constant columns, and separated counts."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.special import expit

from jaxfrk.encoding.columns import count, listing
from jaxfrk.errors import JaxfrkError

_RANK_TOLERANCE = 1e-11
_WIDEST_SCALE = 1e50
_ROUNDING = 100 * np.finfo(float).eps
_NEWTON_STEPS = 25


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


def with_half_events(response: np.ndarray, size: np.ndarray, covariates: np.ndarray, bounded: bool) -> np.ndarray:
    """Return counts, out of `size` trials if `bounded`, under which every coefficient of the trend is finite.

    A coefficient that would go to infinity, as that of a level with no events does, gets Jeffreys' prior. That equals
    half an event, shared by the rows that it decides in proportion to their leverage (Firth, 1993).
    """
    direction = (response == 0) * 1.0 - ((response == size) & bounded)
    if not (direction.any() and covariates.size):
        return response
    separated = (direction != 0) & _diverging(response, size, covariates, bounded)
    if not separated.any():
        return response
    others = np.linalg.qr(covariates[~separated], mode="r") if not separated.all() else 0 * covariates[:1]
    free = covariates[separated] @ scipy.linalg.null_space(others, 1e-8) * np.sqrt(size[separated, None])
    leverage = np.zeros(len(response))
    leverage[separated] = np.sum(scipy.linalg.orth(free) ** 2, axis=1) if free.size else 0
    return response + direction * leverage / 2 * (size / (size + leverage) if bounded else 1)


def _diverging(response: np.ndarray, size: np.ndarray, covariates: np.ndarray, bounded: bool) -> NDArray[np.bool_]:
    """Mark the rows whose fitted value never settles under Newton steps on the trend alone."""
    rate = (response + 0.5) / (size + 1 if bounded else size)
    latent = np.log(rate / (1 - rate) if bounded else rate)
    for _ in range(_NEWTON_STEPS):
        near = np.clip(latent, -30, 30) if bounded else np.clip(latent, latent.max() - 60, None)
        mean = size * (expit(near) if bounded else np.exp(near))
        root = np.sqrt(mean * (expit(-near) if bounded else 1))
        change = (
            covariates @ np.linalg.lstsq(covariates * root[:, None], latent * root + (response - mean) / root)[0]
            - latent
        )
        latent = latent + change
        if np.abs(change).max() < 1e-3:
            break
    return np.abs(change) > 0.1
