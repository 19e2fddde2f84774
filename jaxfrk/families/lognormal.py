"""Positive amounts whose logs are Gaussian."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import special

from jaxfrk.families.abstract import distributions
from jaxfrk.families.dispersed import AbstractDispersed
from jaxfrk.families.normal import log_normal_tail


class LogNormal(AbstractDispersed):
    """Positive values whose logs have the variance φ. The link is that of their mean, not of their median."""

    def distribution(self, mean: Array, size: Array) -> Any:
        centre = jnp.log(mean * size) - self.dispersion / 2
        return distributions().LogNormal(centre, jnp.sqrt(self.dispersion), validate_args=False)

    def log_tail(self, latent: Array, size: Array, value: Array, upper: Array) -> Array:
        excess = jnp.log(value / (self.to_mean(latent) * size)) + self.dispersion / 2
        return log_normal_tail(excess / jnp.sqrt(self.dispersion), upper)

    def cdf(self, value: np.ndarray, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
        dispersion = self.dispersion_on_host()
        return special.ndtr((np.log(value / (mean * size)) + dispersion / 2) / np.sqrt(dispersion))
