"""Gaussian measurements of a mean that need not be the field itself."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array
from scipy import special

from jaxfrk.families.abstract import distributions
from jaxfrk.families.dispersed import AbstractDispersed


class Normal(AbstractDispersed):
    """Values with the variance φ. With the identity link, a model without a family is the same and quicker."""

    positive: ClassVar[bool] = False
    exponent: ClassVar[float] = 0

    def distribution(self, mean: Array, size: Array) -> Any:
        return distributions().Normal(mean * size, jnp.sqrt(self.dispersion), validate_args=False)

    def log_tail(self, latent: Array, size: Array, value: Array, upper: Array) -> Array:
        return log_normal_tail((value - self.to_mean(latent) * size) / jnp.sqrt(self.dispersion), upper)

    def cdf(self, value: np.ndarray, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
        return special.ndtr((value - mean * size) / np.sqrt(self.dispersion_on_host()))


def log_normal_tail(score: Array, upper: Array) -> Array:
    """Return the log of the probability that a standard normal variable is below a score, or if `upper` above it."""
    return log_ndtr(jnp.where(upper, -score, score), 5)
