"""Counts that vary more than Poisson ones."""

from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array
from scipy import special

from jaxfrk.families.dispersed import AbstractDispersed


class NegativeBinomial(AbstractDispersed):
    """Counts with the mean μ, the exposure times the rate, and the variance μ + φμ²."""

    counts: ClassVar[bool] = True

    def distribution(self, mean: Array, size: Array) -> Any:
        from jaxfrk.families.densities import Overdispersed  # imports NumPyro

        return Overdispersed(mean * size, 1 / self.dispersion, validate_args=False)

    def cdf(self, value: np.ndarray, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
        dispersion = self.dispersion_on_host()
        return special.betainc(1 / dispersion, value + 1, 1 / (1 + dispersion * mean * size))
