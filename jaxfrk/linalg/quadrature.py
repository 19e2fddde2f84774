"""Expectations over a normal distribution, and the tails of other distributions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfrk.linalg.arrays import einsum

_STEP = 0.065
_GRID = np.arange(-3.5, 3, _STEP)


def normal_nodes(count: int, like: Array) -> tuple[Array, Array]:
    """Return standard nodes, on a new first axis, and their weights.

    They are evenly spaced, which resolves a steep sigmoid better than Gauss-Hermite nodes do.
    """
    nodes = np.linspace(-1, 1, count) * min(np.sqrt(count), 8)
    weights = np.exp(-(nodes**2) / 2)
    return jnp.asarray(nodes.reshape(-1, *[1] * like.ndim), like.dtype), jnp.asarray(
        weights / weights.sum(), like.dtype
    )


def normal_mean(function: Callable[[Array], Array], mean: Array, variance: Array, count: int = 65) -> Array:
    """Return E f(Y) elementwise, for Y ~ N(mean, variance)."""
    nodes, weights = normal_nodes(count, mean)
    return einsum("q,q...->...", weights, function(mean[None] + jnp.sqrt(variance)[None] * nodes))


def log_tail(log_density: Callable[[Array], Array], start: Array, upper: Array, constant: Array | float = 0) -> Array:
    """Return elementwise the log of the probability below `start`, or above it, for a density with one mode.

    The side without the mode is integrated by the rule of Takahasi and Mori (1974), in logs. So the result never
    underflows, and has every derivative in every parameter, which JAX's incomplete gamma and beta functions lack. A
    `constant` that the density leaves out is then not computed at every node.
    """

    def slope_at(point: Array) -> Array:
        return jax.jvp(log_density, (point,), (jnp.ones_like(point),))[1]

    slope, bend = jax.lax.stop_gradient(jax.jvp(slope_at, (start,), (jnp.ones_like(start),)))
    above, unit = slope < 0, 1 / (jnp.abs(slope) + jnp.sqrt(jnp.abs(bend)))
    logs = (np.pi / 2 * np.sinh(grid := _GRID.reshape(-1, *[1] * start.ndim))).astype(start.dtype)
    weights = logs + np.log(_STEP * np.pi / 2 * np.cosh(grid)).astype(start.dtype)
    values = jax.vmap(log_density)(start[None] + jnp.where(above, unit, -unit)[None] * np.exp(logs))
    return either_tail(jax.nn.logsumexp(values + weights, axis=0) + jnp.log(unit) + constant, above == upper)


def either_tail(log_probability: Array, same: Array) -> Array:
    """Return the log of a probability or, where it is not the `same` tail that is wanted, of its complement."""
    other = jnp.minimum(jnp.where(same, -1, log_probability), -jnp.finfo(log_probability.dtype).eps)
    return jnp.where(same, log_probability, jnp.log(-jnp.expm1(other)))
