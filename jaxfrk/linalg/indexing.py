"""Gathers and scatters along the first axis, for indices that are known to be in range.

Plain indexing wraps negative indices and guards the bounds, which costs time to compile and to run.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxfrk.linalg.arrays import AnyArray

_IN_BOUNDS = lax.GatherScatterMode.PROMISE_IN_BOUNDS


def take(array: Array, index: Int[AnyArray, "..."]) -> Array:
    """Return `array[index]`."""
    numbers = lax.GatherDimensionNumbers(tuple(range(1, array.ndim)), (0,), (0,))
    taken = lax.gather(array, jnp.reshape(index, (-1, 1)), numbers, (1, *array.shape[1:]), mode=_IN_BOUNDS)
    return taken.reshape(index.shape + array.shape[1:])


def add_at(array: Array, index: Int[AnyArray, "..."], updates: Array) -> Array:
    """Return `array` with `updates` added at `index`, which may repeat."""
    return _scatter(lax.scatter_add, array, index, updates)


def subtract_at(array: Array, index: Int[AnyArray, "..."], updates: Array) -> Array:
    """Return `array` with `updates` subtracted at `index`, which may repeat."""
    return _scatter(lax.scatter_sub, array, index, updates)


def _scatter(scatter: Callable[..., Array], array: Array, index: AnyArray, updates: Array) -> Array:
    numbers = lax.ScatterDimensionNumbers(tuple(range(1, array.ndim)), (0,), (0,))
    updates = jnp.reshape(updates, (index.size, *array.shape[1:]))
    return scatter(array, jnp.reshape(index, (-1, 1)), updates, numbers, mode=_IN_BOUNDS)
