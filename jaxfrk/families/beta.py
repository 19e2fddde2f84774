"""Proportions between 0 and 1."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array
from scipy import special

from jaxfrk.families.abstract import distributions
from jaxfrk.families.bounded import AbstractBounded
from jaxfrk.families.dispersed import AbstractDispersed
from jaxfrk.families.links import largest_log
from jaxfrk.linalg.quadrature import log_tail
from jaxfrk.linalg.static import replaced


class Beta(AbstractDispersed, AbstractBounded):
    """Proportions with the variance μ(1 − μ) φ / (1 + φ). So φ is one over what is often called the precision."""

    links = AbstractBounded.links

    def given(self, latent: Array, size: Array) -> Any:
        return distributions().Beta(*self._shapes(latent), validate_args=False)

    def log_tail(self, latent: Array, size: Array, value: Array, upper: Array) -> Array:
        a, b = self._shapes(latent)
        constant = gammaln(1 / self.dispersion) - gammaln(a) - gammaln(b)

        def log_density(odds: Array) -> Array:
            return constant + a * jax.nn.log_sigmoid(odds) + b * jax.nn.log_sigmoid(-odds)

        return log_tail(log_density, jnp.log(value) - jnp.log1p(-value), upper)

    def cdf(self, value: np.ndarray, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
        mean, dispersion = np.clip(np.asarray(mean, float), 1e-15, 1 - 1e-15), self.dispersion_on_host()
        return special.betainc(mean / dispersion, (1 - mean) / dispersion, np.clip(value, 0, 1))

    def started(self, response: np.ndarray, size: np.ndarray) -> Self:
        if self.log_dispersion is not None:
            return self
        share = response.var() / (response.mean() * (1 - response.mean()))
        return replaced(self, log_dispersion=np.asarray(np.log(share / 4)))

    def _shapes(self, latent: Array) -> tuple[Array, Array]:
        odds = jnp.clip(self.link.log_odds(latent), -largest_log(latent), largest_log(latent))
        return jax.nn.sigmoid(odds) / self.dispersion, jax.nn.sigmoid(-odds) / self.dispersion
