"""The Gaussian measurement that stands in for one of another family, given the whole posterior at its row."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfrk.families.abstract import Family
from jaxfrk.linalg.arrays import AnyArray, matmul
from jaxfrk.linalg.quadrature import normal_nodes

_NODES = 33


class StandIn(NamedTuple):
    """Gaussian measurements of the latent values: how far each lies above the given mean, and its precision."""

    shift: Float[Array, " n"]
    precision: Float[Array, " n"]


def stand_in(
    family: Family,
    mean: Float[Array, " n"],
    variance: Float[Array, " n"],
    size: Float[Array, " n"],
    response: Float[Array, " n"],
    censored: Int[Array, " n"] | None = None,
    mask: Bool[AnyArray, " n"] | None = None,
) -> StandIn:
    """Match the slope and the curvature of each measurement's log-density, averaged over a Gaussian latent value.

    `size`, `censored` and `mask` are as in `Data`. Every precision is positive.
    """

    def log_density(latent: Array) -> Array:
        return jnp.sum(family.log_terms(latent, size, response, censored), where=mask)

    def derivatives(latent: Array) -> tuple[Array, Array]:
        return jax.jvp(jax.grad(log_density), (latent,), (-jnp.ones_like(latent),))

    nodes, shares = normal_nodes(_NODES, centre := family.averaged_at(mean, variance, response))
    latent = centre[None] + jnp.sqrt(variance)[None] * nodes
    # The probability of a censored row may be an integral itself, so its nodes take turns.
    slopes, curvatures = jax.vmap(derivatives)(latent) if censored is None else jax.lax.map(derivatives, latent)
    slope = matmul(shares, slopes)
    # Stein's identity gives the curvature from the slopes alone, which are smoother.
    stein = -matmul(shares * nodes[:, 0], slopes) * jax.lax.rsqrt(variance)
    precision = jnp.where(variance > 0, stein, curvatures[_NODES // 2])
    count = len(mean) if mask is None else jnp.sum(mask, dtype=slope.dtype)
    floor = jnp.maximum(1e-8 * jnp.sum(jnp.abs(precision)), 1e-3 * slope**2) / count
    precision = jnp.maximum(jnp.where(precision > 0, precision, 0), floor)
    return StandIn(slope / precision, precision)
