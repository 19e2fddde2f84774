"""Expectations over a normal distribution."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfrk.linalg.arrays import einsum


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
