"""Data on which the likelihood has no maximum: copied rows, and counts that the trend alone could predict perfectly."""

import math

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.special import expit

from jaxfrk.geometry.sites import label_sites

_HARMLESS = 0.2  # the share of ties among repeats, by which they lower the error variance
_BEYOND_CHANCE = 3
_NEWTON_STEPS = 25


def copies(places: NDArray[np.floating], response: NDArray[np.floating], covariates: np.ndarray) -> NDArray[np.bool_]:
    """Mark the rows that repeat an earlier one exactly, unless they are few or rounding explains them.

    Repeats at one place measure the error, so copies would show that there is none.
    """
    place, none = label_sites(places)[1], np.zeros(len(places), bool)
    if place.max() + 1 == len(place):
        return none
    first, alike = label_sites(np.column_stack([place, response, covariates]))
    pairs, ties = (np.sum(size * (size - 1.0)) / 2 for size in map(np.bincount, (place, alike)))
    if ties < _HARMLESS * pairs or (
        ties < pairs and ties < _BEYOND_CHANCE * pairs * _chance(place[first], response[first], response)
    ):
        return none
    return first[alike] != np.arange(len(place))


def _chance(place: np.ndarray, distinct: np.ndarray, response: np.ndarray) -> float:
    """Return the probability that two repeats tie: at a common value such as zero, or by rounding."""
    values, counts = np.unique(response, return_counts=True)
    common = np.sum(counts * (counts - 1.0)) / len(response) ** 2
    deviations = distinct - (np.bincount(place, distinct) / np.bincount(place))[place]
    scatter = math.sqrt(np.sum(deviations**2) / (len(place) - place.max() - 1))
    return 1.0 if scatter == 0 else max(common, np.median(np.diff(values)) / (2 * math.sqrt(math.pi) * scatter))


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
