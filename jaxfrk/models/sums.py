"""The sums over rows through which the data enter a Gaussian model."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.linalg.pattern import Pattern
from jaxfrk.linalg.products import einsum
from jaxfrk.models.design import Design
from jaxfrk.models.noise import Noise
from jaxfrk.models.sites import Sites


class Sums(eqx.Module):
    """S'D⁻¹S, S'D⁻¹C, C'D⁻¹C and log|D|, for the columns C = [X, Z − Xβ]."""

    gram: Float[Array, " entries"]
    cross: Float[Array, "r p+1"]
    square: Float[Array, "p+1 p+1"]
    log_det: Float[Array, ""]
    rows: int = eqx.field(static=True)

    def rescaled(self, factor: Float[Array, ""] | float) -> "Sums":
        """Return the sums for D multiplied by a factor."""
        log_det = self.log_det + self.rows * jnp.log(factor)
        return Sums(self.gram / factor, self.cross / factor, self.square / factor, log_det, self.rows)

    def log_density(self, log_det_ratio: Float[Array, ""], quadratic: Float[Array, ""]) -> Float[Array, ""]:
        """Return the log-likelihood, given log|P| − log|Q| and e'Σ_Z⁻¹e."""
        return -(self.rows * jnp.log(2 * jnp.pi) + self.log_det + log_det_ratio + quadratic) / 2


def accumulate(basis: AbstractBasis, pattern: Pattern, noise: Noise, sites: Sites) -> Sums:
    """Form the sums in one pass over the sites."""
    variance = noise.variance(sites.squared_std)
    gram, cross = Design(basis, pattern, sites.coords).gram(1 / variance, sites.columns)
    square = einsum("na,nb->ab", sites.columns / variance[:, None], sites.columns) + sites.scatter / noise.error
    log_det = jnp.sum(jnp.log(variance)) + sites.log_det + sites.repeats * jnp.log(noise.error)
    return Sums(gram, cross, square, log_det, sites.rows)
