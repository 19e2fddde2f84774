"""Predictions of a column itself, from a fit to its log, its root or the like.

Undoing the left side of the formula commutes with quantiles, but not with means. So a mean is integrated over the
predictive distribution, and a region is undone site by site before it is averaged.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Self, TypeAlias

import jax
import numpy as np
import scipy.sparse
from scipy.special import ndtri

from jaxfrk.encoding.encoder import NewRows
from jaxfrk.encoding.formulas.inverse import Inverse
from jaxfrk.errors import JaxfrkError, holding_warnings
from jaxfrk.families.normal import Normal
from jaxfrk.families.student_t import StudentT
from jaxfrk.linalg.arrays import ladder
from jaxfrk.results.predictive.distributions import AbstractMarginals, Empirical, Gaussian, probability_above
from jaxfrk.results.predictive.prediction import DRAWS, Predictive

_SCORES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(48)  # exact for a log-normal variance, up to a log sd of 4
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_SITES = 2**14  # that are drawn at once, unless one region has more
_NUMBERS = 2**25  # draws at sites, at once


@dataclasses.dataclass(frozen=True)
class Undone(AbstractMarginals):
    """A monotone function of Gaussian values."""

    gaussian: Gaussian
    inverse: Inverse

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        median, first, second = self._at(0.0), 0.0, 0.0
        for score, weight in zip(_SCORES, _WEIGHTS, strict=True):
            step = self._at(score) - median
            first, second = first + weight * step, second + weight * step**2
        return median + first, np.maximum(second - first**2, 0)

    def quantile(self, probability: float) -> np.ndarray:
        return self._at(ndtri(probability))

    def above(self, threshold: float) -> np.ndarray:
        return probability_above(threshold, self._at, len(self.gaussian.mean))

    def _at(self, score: float | np.ndarray) -> np.ndarray:
        """Return the quantiles at a normal score."""
        step = score * np.sqrt(self.gaussian.variance)
        return self.inverse(self.gaussian.mean + (-step if self.inverse.is_decreasing else step))


@dataclasses.dataclass(frozen=True)
class OnDataScale:
    """What is asked of a fit, with the left side of its formula undone. It answers as a `Predictive` does.

    Attributes:
        asked: The same question, on the scale of the left side.
        point_weight: The factor on the fine-scale variance of any point, or None if the sites are cells with their own.
    """

    asked: Predictive
    inverse: Inverse
    point_weight: float | None

    def __post_init__(self) -> None:
        family, target = self.asked.model.family, self.asked.target
        if family is not None and target == "latent":
            raise JaxfrkError("With a family, the target 'latent' is on the link scale. Leave `scale` out.")
        if isinstance(family, StudentT) and target == "observation":
            raise JaxfrkError(
                "Once the left side is undone, an error with Student's tails may have no mean. Predict the target"
                " 'mean', or leave `scale` out."
            )

    @property
    def rows(self) -> NewRows:
        """The rows that are asked for."""
        return self.asked.rows

    @property
    def drawn_rows(self) -> NewRows:
        """The rows at which the model itself is drawn."""
        return self.rows if self._is_undone_whole.all() else self._at_sites(self.asked).rows

    def drawn_among(self, rows: NewRows, first: int) -> Self:
        """Return a copy that draws the `rows` of several variables together. Its own begin at `first` among those."""
        return dataclasses.replace(self, asked=self.asked.drawn_among(rows, first))

    def marginals(self, seed: int, report: Callable[[str], None]) -> Iterator[tuple[np.ndarray, AbstractMarginals]]:
        """Yield the numbers of some complete rows, which may repeat, and their distributions."""
        has_formula = self._is_undone_whole & (self._is_gaussian or self.asked.ensemble is not None)
        if len(numbers := np.flatnonzero(has_formula)):
            for block, found in self.asked._take(numbers).marginals(seed, report):
                yield numbers[block], self._undone(found)
        others, sites = np.flatnonzero(~has_formula), np.bincount(self.rows.row)
        chunks = sites[others].cumsum() // _SITES
        for chunk in np.unique(chunks):
            numbers = others[chunks == chunk]
            yield numbers, self._by_draws(self.asked._take(numbers), seed)
            report(f"Predicted {numbers[-1] + 1:,} of {self.rows.number:,} rows")

    def draws(self, seed: int, number: int) -> np.ndarray:
        """Return joint draws, rows × number."""
        if self._is_undone_whole.all():
            return self.inverse(self.asked.draws(seed, number))
        return self._sums(self.rows) @ self.inverse(self._at_sites(self.asked).draws(seed, number))

    @property
    def _is_undone_whole(self) -> np.ndarray:
        """Mark the rows that are one value of the left side: a new measurement, or the process at one site."""
        rows = self.rows
        is_plain = (np.bincount(rows.row) == 1) & (np.bincount(rows.row, rows.weight) == 1) & (rows.size == 1)
        return is_plain | (self.asked.target == "observation")

    @property
    def _is_gaussian(self) -> bool:
        """Whether the value at a site is Gaussian before it is undone."""
        family = self.asked.model.family
        is_linear = isinstance(family, Normal | StudentT) and family.link.name == "identity"
        return self.asked.ensemble is None and (family is None or is_linear)

    def _undone(self, found: AbstractMarginals) -> AbstractMarginals:
        if isinstance(found, Empirical):
            return _of_draws(self.inverse(found.draws))
        return Undone(Gaussian(*(np.asarray(x, float) for x in found.moments())), self.inverse)

    def _at_sites(self, asked: Predictive) -> Predictive:
        """Ask for the process at each site of each row. A node of a polygon has the variance of any other point."""
        sites = asked.rows.entries()
        if self.point_weight is not None:
            sites = sites._replace(fine_scale_weight=np.full(sites.number, self.point_weight))
        return dataclasses.replace(asked, rows=sites, squared_std=np.zeros(sites.number))

    def _sums(self, rows: NewRows) -> scipy.sparse.csr_array:
        """Return the matrix that adds the sites up to the rows."""
        weight = rows.weight * (1 if self.asked.model.family is None else rows.size[rows.row])
        return scipy.sparse.csr_array((weight, (rows.row, np.arange(len(rows.row)))))

    def _by_draws(self, asked: Predictive, seed: int) -> Empirical:
        """Describe some rows by draws. Their means are exact where the sites are Gaussian."""
        if asked.target == "observation":
            return _of_draws(self.inverse(asked.draws(seed, DRAWS)))
        sites, sums, count = self._at_sites(asked), self._sums(asked.rows), len(asked.rows.row)
        # Repeats of the last site, in a group of their own, let other chunks use the same compiled programs.
        padded = np.minimum(np.arange(ladder(count, 64) if count <= 2 * _SITES else count), count - 1)
        group = np.where(np.arange(len(padded)) < count, asked.rows.row[padded], asked.rows.number)
        drawn, at_once = sites._take(padded), min(DRAWS, max(_NUMBERS // len(padded), 32))
        keys = jax.random.split(jax.random.key(seed), -(-asked._draw_count // at_once))
        found = _of_draws(
            np.hstack([sums @ self.inverse(drawn._empirical(x, at_once, group).draws[:count]) for x in keys])
        )
        asked.check_reach()
        if not self._is_gaussian:
            return found
        means = np.empty(len(padded))
        with holding_warnings():  # the rows have had theirs
            for block, each in drawn.marginals(seed, lambda _: None):
                means[block] = self._undone(each).moments()[0]
        return dataclasses.replace(found, mean=sums @ means[:count])


Question: TypeAlias = Predictive | OnDataScale


def _of_draws(draws: np.ndarray) -> Empirical:
    return Empirical(draws, draws.mean(axis=1), draws.var(axis=1))
