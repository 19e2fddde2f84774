"""Positive amounts with a long right tail."""

from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array
from scipy import special

from jaxfrk.families.dispersed import AbstractDispersed


class InverseGaussian(AbstractDispersed):
    """Positive values with the variance φμ³."""

    exponent: ClassVar[int] = 3

    def distribution(self, mean: Array, size: Array) -> Any:
        from jaxfrk.families.densities import Wald  # imports NumPyro

        return Wald(mean * size, self.dispersion)

    def cdf(self, value: np.ndarray, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
        ratio, root = value / (mean * size), np.sqrt(float(self.dispersion) * value)
        below = (ratio - 1) / root
        return special.ndtr(below) + np.exp(-(below**2) / 2) * special.erfcx((ratio + 1) / root / np.sqrt(2)) / 2
