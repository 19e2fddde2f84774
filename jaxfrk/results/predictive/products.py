"""Predicting from a hurdle: the product of a presence and an amount, which are independent given the data."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.sparse
from scipy.special import log_expit, ndtr

from jaxfrk.errors import holding_warnings
from jaxfrk.results.predictive.distributions import AbstractMarginals, Compound, Empirical, Gaussian, inverted
from jaxfrk.results.predictive.prediction import Predictive, padded_blocks

NODES = np.linspace(-6, 6, 241)[:, None]
_WEIGHTS = np.exp(-(NODES[:, 0] ** 2) / 2) / np.exp(-(NODES**2) / 2).sum()
_NUMBERS = 2**24  # draws at sites, at once


@dataclasses.dataclass(frozen=True)
class Product(AbstractMarginals):
    """`size` times the probability of presence times the mean amount, from their Gaussian links; or the log of that.

    Attributes:
        chance: The log of the probability, at each of the nodes.
    """

    chance: np.ndarray
    amount: Gaussian
    size: np.ndarray | None

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self.amount.moments()
        if self.size is None:
            return (own := _WEIGHTS @ self.chance) + mean, _WEIGHTS @ (self.chance - own) ** 2 + variance
        first, second = (_WEIGHTS @ np.exp(k * self.chance) * np.exp(k * mean + k * k * variance / 2) for k in (1, 2))
        return self.size * first, self.size**2 * np.maximum(second - first**2, 0)

    def quantile(self, probability: float) -> np.ndarray:
        ends = self.chance[[0, -1]] + self.amount.mean + np.outer([-9, 9], np.sqrt(self.amount.variance))
        found = inverted(self._cdf, np.full(ends.shape[1], probability), ends[0], ends[1], 0 * ends[0])
        return found if self.size is None else self.size * np.exp(found)

    def above(self, threshold: float) -> np.ndarray:
        if self.size is None:
            return 1 - self._cdf(np.full(len(self.amount.mean), threshold))
        return np.ones(len(self.size)) if threshold <= 0 else 1 - self._cdf(np.log(threshold / self.size))

    def _cdf(self, value: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        left = value - self.chance[:, rows] - self.amount.mean[rows]
        return np.clip(_WEIGHTS @ ndtr(left / np.sqrt(self.amount.variance[rows] + 1e-30)), 0, 1)


@dataclasses.dataclass(frozen=True)
class Catch(AbstractMarginals):
    """New measurements: an amount with the probability `present`, and otherwise zero."""

    present: np.ndarray
    amount: Compound

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return catch_moments(self.present, *self.amount.moments())

    def quantile(self, probability: float) -> np.ndarray:
        within = 1 - (1 - probability) / np.maximum(self.present, 1e-300)
        return np.where(within > 0, self.amount.quantile(np.where(within > 0, within, 0.5)), 0)

    def above(self, threshold: float) -> np.ndarray:
        return self.present * self.amount.above(threshold) if threshold >= 0 else np.ones(len(self.present))


def catch_moments(present: Any, mean: Any, variance: Any) -> tuple[Any, Any]:
    """Return the mean and the variance of a new measurement, given those of its amount."""
    return present * mean, present * (variance + (1 - present) * mean**2)


@dataclasses.dataclass(frozen=True)
class Hurdled(Predictive):
    """What is asked of the amounts, with the same of the `presence`."""

    presence: Predictive

    def _take(self, numbers: np.ndarray) -> Predictive:
        return dataclasses.replace(super()._take(numbers), presence=self.presence._take(numbers))  # type: ignore[call-arg]

    def _of_one_kind(self, seed: int, report: Callable[[str], None]) -> Iterator[tuple[np.ndarray, AbstractMarginals]]:
        rows, at_points = self.rows, len(self.rows.row) == self.rows.number
        if self.ensemble is not None or not (at_points or self.target == "latent"):
            yield from super()._of_one_kind(seed, report)
        elif not at_points:
            yield np.arange(rows.number), self._empirical(jax.random.key(seed), self._draw_count, rows.row)
        else:
            mean, variance = self._kriged(rows, report)
            with holding_warnings():  # the amounts say the same
                odds, scatter = self.presence._kriged(self.presence.rows, report)
            for block in padded_blocks(rows.number):
                chance, size = log_expit(odds[block] + np.sqrt(scatter[block]) * NODES), rows.size[block]
                amount = Gaussian(mean[block].astype(float), variance[block].astype(float))
                if self.target == "observation":
                    yield block, Catch(_WEIGHTS @ np.exp(chance), Compound(amount, self.model.family, size))
                else:
                    yield block, Product(chance, amount, size if self.target == "mean" else None)

    def _entry_means(self, report: Callable[[str], None]) -> np.ndarray:
        with holding_warnings():
            present = self.presence._entry_means(report)
        return present * super()._entry_means(report)

    def _empirical(
        self, key: jax.Array, number: int, group: np.ndarray | None = None, jointly: bool = True
    ) -> Empirical:
        rows, parts, keys = self.rows, (self.presence, self), jax.random.split(key)
        if self.target == "observation":
            present, amount = (
                Predictive._empirical(*each, number, group, jointly) for each in zip(parts, keys, strict=True)
            )
            return Empirical(present.draws * amount.draws, *catch_moments(present.mean, *amount.moments()))
        jointly = jointly or len(rows.row) > rows.number
        at_sites = [dataclasses.replace(part, rows=part.rows.entries(), target="latent") for part in parts]
        sums = scipy.sparse.csr_array((rows.weight, (rows.row, np.arange(len(rows.row)))))
        count, found = min(number, max(_NUMBERS // len(rows.row), 32)), []
        for start in range(0, number, count):
            odds, logs = (
                Predictive._empirical(part, jax.random.fold_in(own, start), count, group, jointly).draws
                for part, own in zip(at_sites, keys, strict=True)
            )
            logs = logs + log_expit(odds)
            found.append(sums @ logs if self.target == "latent" else sums @ np.exp(logs) * rows.size[:, None])
        draws = np.concatenate(found, axis=1)[:, :number]
        return Empirical(draws, draws.mean(axis=1), draws.var(axis=1))
