"""Positive amounts with a long right tail."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array
from scipy import special

from jaxfrk.families.dispersed import AbstractDispersed
from jaxfrk.families.normal import log_normal_tail
from jaxfrk.linalg.quadrature import either_tail


class InverseGaussian(AbstractDispersed):
    """Positive values with the variance φμ³."""

    exponent: ClassVar[float] = 3

    def distribution(self, mean: Array, size: Array) -> Any:
        from jaxfrk.families.densities import Wald  # imports NumPyro

        return Wald(mean * size, self.dispersion)

    def log_tail(self, latent: Array, size: Array, value: Array, upper: Array) -> Array:
        mean, root = self.to_mean(latent) * size, jnp.sqrt(self.dispersion * value)
        first = log_normal_tail((value / mean - 1) / root, upper)
        second = 2 / (self.dispersion * mean) + log_ndtr(-(value / mean + 1) / root, 5)
        return jnp.where(upper, first + either_tail(second - first, ~upper), jnp.logaddexp(first, second))

    def cdf(self, value: np.ndarray, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
        ratio, root = value / (mean * size), np.sqrt(self.dispersion_on_host() * value)
        below = (ratio - 1) / root
        return special.ndtr(below) + np.exp(-(below**2) / 2) * special.erfcx((ratio + 1) / root / np.sqrt(2)) / 2
