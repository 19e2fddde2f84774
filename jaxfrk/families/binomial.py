"""Presences, and successes in known numbers of trials."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import special

from jaxfrk.families.abstract import distributions
from jaxfrk.families.bounded import AbstractBounded
from jaxfrk.families.links import Link, as_link


class Binomial(AbstractBounded):
    """Successes in `size` trials, whose probability is the mean. With one trial it is the Bernoulli family."""

    link: Link = eqx.field(static=True, converter=as_link, kw_only=True, default="logit")
    counts: ClassVar[bool] = True
    dispersed: ClassVar[bool] = False

    def given(self, latent: Array, size: Array) -> Any:
        odds = self.link.log_odds(latent)
        # NumPyro builds the density from |odds|, whose derivatives are wrong at exactly zero.
        odds += jnp.where(odds == 0, 1e-20, 0)
        return distributions().BinomialLogits(odds, jnp.round(size).astype(int), validate_args=False)

    def cdf(self, value: np.ndarray, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.where(value >= size, 1, special.betainc(np.maximum(size - value, 1), value + 1, 1 - mean))

    def guess(self, response: Array, size: Array) -> Array:
        return self.to_latent((response + jnp.sum(response) / jnp.sum(size)) / (size + 1))
