"""Each training row's distribution given all the others, in the one form that any two models can be scored in."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxfrk.families.binomial import Binomial
from jaxfrk.families.tilted import Observations, match
from jaxfrk.fitting.outcome import Outcome
from jaxfrk.results.predictive.distributions import AbstractMarginals
from jaxfrk.results.residuals import in_blocks, left_out_measurements
from jaxfrk.results.scores import PROBABILITIES


class Forecasts(NamedTuple):
    """One for each measurement. It is zero but for some `chance`, and otherwise has the `quantiles`.

    Attributes:
        log_score: The log of the density of what was observed.
        is_probability: Whether that is a probability, as of a count, an exact zero or a censored value.
        quantiles: Those at the `PROBABILITIES` of the scores.
    """

    log_score: np.ndarray
    is_probability: np.ndarray
    chance: np.ndarray
    quantiles: np.ndarray

    @classmethod
    def of(cls, outcome: Outcome, left_out: pd.DataFrame) -> Self:
        """Work them out from a fit, and from what `left_out_rows` gives for it."""
        observed, mean, sd = (left_out[name].to_numpy() for name in ("observed", "mean", "sd"))
        log_score = -(((observed - mean) / sd) ** 2 + np.log(2 * np.pi * sd**2)) / 2
        quantiles = mean[:, None] + sd[:, None] * ndtri(PROBABILITIES)[None]
        found = cls(log_score, ~left_out.exact.to_numpy(), np.ones(len(mean)), quantiles)
        if outcome.estimate.model.family is not None:
            with outcome.precision():
                found._fill_in_families(outcome, observed, mean)
        return found

    def _fill_in_families(self, outcome: Outcome, observed: np.ndarray, mean: np.ndarray) -> None:
        for own, given in left_out_measurements(outcome, np.arange(len(observed))):
            family, sides = given.family, outcome.data.censored
            sides = None if sides is None or family.counts else np.asarray(sides)[own]
            rows = Observations(observed[own], given.size, sides, given.error)
            self.log_score[own] = match(family, rows, *given.latent.moments()).log_score
            self.is_probability[own] |= family.counts | (family.exact_zeros & (observed[own] == 0))
            if isinstance(family, Binomial) and np.all(given.size == 1):
                self.chance[own], self.quantiles[own] = mean[own], 1
            else:
                self.quantiles[own] = quantiles_of(in_blocks(given, outcome.seed), len(given.size))

    def crps(self, observed: np.ndarray) -> np.ndarray:
        """Return the continuous ranked probability score: E|X − y| − E|X − X′| / 2, for two independent values of X."""
        chance, values = self.chance, np.sort(self.quantiles, axis=1)
        error = chance * np.abs(values - observed[:, None]).mean(axis=1) + (1 - chance) * np.abs(observed)
        spread = np.mean(values * (2 * PROBABILITIES[None] - 1), axis=1)  # E|X − X′| / 2, if X is never the zero
        return error - chance**2 * spread - chance * (1 - chance) * np.abs(values).mean(axis=1)


def quantiles_of(marginals: Iterable[tuple[np.ndarray, AbstractMarginals]], count: int) -> np.ndarray:
    """Return the quantiles that stand for the distributions of `count` rows, given some rows at a time."""
    quantiles = np.empty((count, len(PROBABILITIES)))
    for block, found in marginals:
        quantiles[block] = np.column_stack(list(map(found.quantile, PROBABILITIES)))
    return quantiles
