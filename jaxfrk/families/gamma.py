"""Positive amounts with a constant coefficient of variation."""

from typing import Any

import numpy as np
from jaxtyping import Array
from scipy import special

from jaxfrk.families.abstract import distributions
from jaxfrk.families.dispersed import AbstractDispersed


class Gamma(AbstractDispersed):
    """Positive values with the variance φμ²."""

    def distribution(self, mean: Array, size: Array) -> Any:
        return distributions().Gamma(1 / self.dispersion, 1 / (self.dispersion * mean * size), validate_args=False)

    def cdf(self, value: np.ndarray, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
        dispersion = float(self.dispersion)
        return special.gammainc(1 / dispersion, value / (dispersion * mean * size))
