"""Positive amounts with a constant coefficient of variation."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array
from scipy import special

from jaxfrk.families.abstract import distributions
from jaxfrk.families.dispersed import AbstractDispersed
from jaxfrk.families.links import largest_log
from jaxfrk.linalg.quadrature import log_tail


class Gamma(AbstractDispersed):
    """Positive values with the variance φμ²."""

    def distribution(self, mean: Array, size: Array) -> Any:
        return distributions().Gamma(1 / self.dispersion, 1 / (self.dispersion * mean * size), validate_args=False)

    def log_tail(self, latent: Array, size: Array, value: Array, upper: Array) -> Array:
        return log_gamma_tail(1 / self.dispersion, jnp.log(value / (self.to_mean(latent) * size)), upper)

    def cdf(self, value: np.ndarray, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
        dispersion = self.dispersion_on_host()
        return special.gammainc(1 / dispersion, value / (dispersion * mean * size))


def log_gamma_tail(shape: Array, log_ratio: Array, upper: Array) -> Array:
    """Return the log of a gamma tail's probability, given the log of the value over the mean."""
    constant = shape * (jnp.log(shape) - 1) - gammaln(shape)

    def log_density(u: Array) -> Array:
        u = jnp.minimum(u, largest_log(u))
        return constant + shape * (u - jnp.expm1(u))

    return log_tail(log_density, jnp.minimum(log_ratio, largest_log(log_ratio) - 1), upper)
