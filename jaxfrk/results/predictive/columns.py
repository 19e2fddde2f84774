"""The columns that `predict` returns."""

import numbers
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np

from jaxfrk.errors import JaxfrkError
from jaxfrk.results.predictive.distributions import AbstractMarginals


class Columns(NamedTuple):
    """The mean, the standard deviation and an interval, and any further quantiles and probabilities of exceeding."""

    level: float
    probabilities: list[float]
    thresholds: list[float]

    @classmethod
    def of(
        cls, level: float = 0.95, quantiles: float | Sequence[float] = (), exceed: float | Sequence[float] = ()
    ) -> Self:
        """Check these options of `predict`."""
        probabilities, thresholds = _numbers("quantiles", quantiles), _numbers("exceed", exceed)
        if not (isinstance(level, numbers.Real) and all(0 < p < 1 for p in [float(level), *probabilities])):
            raise JaxfrkError(f"`level` and `quantiles` must lie between 0 and 1; got {level!r} and {quantiles!r}.")
        return cls(level, probabilities, thresholds)

    @property
    def names(self) -> list[str]:
        """The headings."""
        quantiles = (f"quantile_{p:g}" for p in self.probabilities)
        return ["mean", "sd", "lower", "upper", *quantiles, *(f"above_{t:g}" for t in self.thresholds)]

    def values(self, count: int, marginals: Iterable[tuple[np.ndarray, AbstractMarginals]]) -> np.ndarray:
        """Fill this many rows, given the numbers of some at a time and their distributions."""
        values, probabilities = np.empty((count, len(self.names))), [(1 - self.level) / 2, (1 + self.level) / 2]
        for block, found in marginals if count else ():
            mean, variance = found.moments()
            others = *map(found.quantile, probabilities + self.probabilities), *map(found.above, self.thresholds)
            distinct, first = np.unique(block, return_index=True)
            values[distinct] = np.column_stack([mean, np.sqrt(variance), *others])[first]
        return values


def _numbers(option: str, values: float | Sequence[float]) -> list[float]:
    array = np.atleast_1d(values)
    if array.ndim != 1 or array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise JaxfrkError(f"`{option}` takes a number or a list of numbers; got {values!r}.")
    return array.astype(float).tolist()
