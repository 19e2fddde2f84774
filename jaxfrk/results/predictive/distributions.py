"""The predictive distribution of each row, in the forms that it can take."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr, ndtri

from jaxfrk.families.abstract import Family
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.quadrature import normal_mean

_REACH = 5.5  # standard deviations of the latent value that an integral covers
_BISECTIONS = 44
_TOLERANCES = {"xatol": 1e-12, "xrtol": 1e-7, "fatol": 1e-7}


class AbstractMarginals(abc.ABC):
    """One distribution for each row."""

    @abc.abstractmethod
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and the variances."""

    @abc.abstractmethod
    def quantile(self, probability: float) -> np.ndarray:
        """Return the smallest values that are not exceeded with this probability."""

    @abc.abstractmethod
    def above(self, threshold: float) -> np.ndarray:
        """Return the probabilities of exceeding a threshold."""


@dataclasses.dataclass(frozen=True)
class Gaussian(AbstractMarginals):
    """Normal distributions."""

    mean: np.ndarray
    variance: np.ndarray

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self.mean, self.variance

    def quantile(self, probability: float) -> np.ndarray:
        return self.mean + ndtri(probability) * np.sqrt(self.variance)

    def above(self, threshold: float | np.ndarray) -> np.ndarray:
        return ndtr((self.mean - threshold) / np.sqrt(self.variance + np.finfo(float).tiny))


@dataclasses.dataclass(frozen=True)
class Empirical(AbstractMarginals):
    """Rows × draws, with moments that may be known better than the draws tell."""

    draws: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self.mean, self.variance

    def quantile(self, probability: float) -> np.ndarray:
        return np.quantile(self.draws, probability, axis=1, method="inverted_cdf")

    def above(self, threshold: float) -> np.ndarray:
        return np.mean(self.draws > threshold, axis=1)

    def probabilities(self, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the `Compound.probabilities` of a value, which is counted among the draws."""
        less, most = (np.sum(x, axis=1) for x in (self.draws < value[:, None], self.draws <= value[:, None]))
        return less / (self.draws.shape[1] + 1), (most + 1) / (self.draws.shape[1] + 1)


@dataclasses.dataclass(frozen=True)
class Transformed(AbstractMarginals):
    """`size` times the process on the data's scale.

    Attributes:
        by_row: Whether the family is a stack, with a member for each row.
    """

    latent: Gaussian
    family: Family
    size: np.ndarray
    by_row: bool = False

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = _process_moments(self.family, *self.latent.moments(), self.by_row)
        return self.size * np.asarray(mean), self.size**2 * np.asarray(variance)

    def quantile(self, probability: float) -> np.ndarray:
        return self._at(ndtri(probability))

    def above(self, threshold: float) -> np.ndarray:
        return probability_above(threshold, self._at, len(self.size))

    def _at(self, score: np.ndarray) -> np.ndarray:
        direction = -1 if self.family.link.name == "inverse" else 1
        latent = self.latent.mean + direction * score * np.sqrt(self.latent.variance)
        return self.size * np.asarray(_expectation(self.family, latent, self.by_row))


@dataclasses.dataclass(frozen=True)
class Compound(AbstractMarginals):
    """New measurements, which follow the family given a Gaussian latent value.

    Attributes:
        error: Any factor on each one's dispersion.
    """

    latent: Gaussian
    family: Family
    size: np.ndarray
    error: np.ndarray | None = None

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self._moments

    def quantile(self, probability: Any) -> np.ndarray:
        """Take one probability, or one for each row."""
        (mean, variance), probability = self._moments, np.broadcast_to(probability, len(self.size))
        # Cantelli's inequality brackets it, and Markov's too if it cannot be negative.
        odds = np.sqrt(probability / (1 - probability))
        low, high = mean - np.sqrt(variance) / odds, mean + np.sqrt(variance) * odds
        if self.family.counts or self.family.positive:
            low, high = np.maximum(low, 0), np.minimum(high, mean / (1 - probability))
        if not self.family.counts:
            atom = self._cdf(0 * low) if self.family.exact_zeros else 0 * low
            return inverted(self._cdf, probability, low, high, np.where(low > 0, 0, atom))
        low, high = np.ceil(low) - 1, np.floor(high)
        for _ in range(64):
            if np.all(high - low <= 1):
                break
            middle = np.ceil((low + high) / 2)
            reached = (self._cdf(middle) >= probability) | (middle == high)
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high + 0.0

    def above(self, threshold: float) -> np.ndarray:
        family = self.family
        if threshold < 0 if family.counts or family.exact_zeros else threshold <= 0 and family.positive:
            return np.ones(len(self.size))
        return 1 - self._cdf(np.full(len(self.size), np.floor(threshold) if family.counts else threshold, float))

    def probabilities(self, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return those of less than a value for each row, and of at most that."""
        most = self._cdf(value)
        if self.family.counts:
            return np.where(value < 1, 0, self._cdf(np.maximum(value - 1, 0))), most
        return np.where(self.family.exact_zeros & (value == 0), 0, most), most

    @functools.cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        return jax.device_get(
            _measurement_moments(self.family.with_error(self.error), *self.latent.moments(), self.size)
        )

    def _cdf(self, value: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        every = np.ones(len(self.size))
        every[rows] = value
        means, weights = jax.device_get(
            _nodes(self.family.with_error(self.error), *self.latent.moments(), self.size, every)
        )
        family = self.family.with_error(None if self.error is None else self.error[rows])
        found = family.cdf(value[None], means[:, rows], self.size[None, rows])
        return np.clip(np.sum(weights[:, rows] * found, axis=0), 0, 1)


def probability_above(threshold: float, quantile_at: Callable[[np.ndarray], np.ndarray], count: int) -> np.ndarray:
    """Return the probability that each of `count` rows exceeds a threshold, given its quantiles by normal score."""
    low, high = np.full((2, count), [[-9.0], [9.0]])
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        over = quantile_at(middle) > threshold
        low, high = np.where(over, low, middle), np.where(over, middle, high)
    return ndtr(-high)


def inverted(
    cdf: Callable[[np.ndarray, np.ndarray], np.ndarray],
    probability: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    at_low: np.ndarray,
) -> np.ndarray:
    """Return quantiles within brackets. `cdf` takes values inside them and their rows; `at_low` is its first value."""
    from scipy.optimize.elementwise import find_root  # slow to import

    def excess(share: np.ndarray, rows: np.ndarray) -> np.ndarray:
        found, inside = np.where(share > 0, 1.0, at_low[rows]), (share > 0) & (share < 1)
        if (own := rows[inside]).size:
            found[inside] = cdf(low[own] + share[inside] * (high[own] - low[own]), own)
        return found - probability[rows]

    share, rows = np.zeros(len(low)), np.flatnonzero((at_low < probability) & (high > low))
    if rows.size:
        share[rows] = find_root(excess, (0.0, 1.0), args=(rows,), tolerances=_TOLERANCES).x
    return low + share * (high - low)


def has_cdf(family: Family, error: np.ndarray | None) -> bool:
    """Say whether `Compound` can give more than moments."""
    try:
        family.with_error(None if error is None else error[:1]).cdf(*np.full((3, 1), [[1], [0.5], [1]]))
    except NotImplementedError:
        return False
    return True


@program("by_row")
def _expectation(family: Family, latent: jax.Array, by_row: bool) -> jax.Array:
    return _applied(type(family).expectation, family, by_row, latent)


@program("by_row")
def _process_moments(family: Family, mean: jax.Array, variance: jax.Array, by_row: bool) -> tuple[jax.Array, jax.Array]:
    return _applied(type(family).process_moments, family, by_row, mean, variance)


def _applied(method: Any, family: Family, by_row: bool, *columns: jax.Array) -> Any:
    if not by_row:
        return method(family, *columns)
    return jax.tree.map(jnp.ravel, jax.vmap(method)(family, *(column[:, None] for column in columns)))


@program()
def _measurement_moments(
    family: Family, mean: jax.Array, variance: jax.Array, size: jax.Array
) -> tuple[jax.Array, jax.Array]:
    moments = jax.vmap(lambda latent: family.moments(latent, size))
    first = normal_mean(lambda latent: moments(latent)[0], mean, variance)
    return first, normal_mean(
        lambda latent: moments(latent)[1] + (moments(latent)[0] - first[None]) ** 2, mean, variance
    )


@program()
def _nodes(
    family: Family, mean: jax.Array, variance: jax.Array, size: jax.Array, value: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return means and weights that integrate the conditional probability of at most `value`.

    For large counts that is nearly a step in the latent value, so the nodes crowd around the step.
    """
    sd = jnp.sqrt(variance)
    centre = family.to_latent((value + family.counts / 2) / size)
    (_, spread), (slope, _) = jax.jvp(lambda latent: family.moments(latent, size), (centre,), (jnp.ones_like(centre),))
    width, centre = jnp.sqrt(spread) / jnp.abs(slope) / sd, (centre - mean) / sd
    sharp = (width < 1) & (jnp.abs(centre) < _REACH)
    width, centre = jnp.where(sharp, width, 4)[None], jnp.where(sharp, centre, 0)[None]
    ends = [jnp.arcsinh((end - centre) / width) for end in (-_REACH, _REACH)]
    u = ends[0] + (ends[1] - ends[0]) * np.linspace(0, 1, 48)[:, None]
    nodes = centre + width * jnp.sinh(u)
    weights = jnp.cosh(u) * jnp.exp(-(nodes**2) / 2)
    return family.to_mean(mean[None] + sd[None] * nodes), weights / weights.sum(axis=0, keepdims=True)
