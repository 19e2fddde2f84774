"""Gathers and scatters for indices that are known to be in range.

Plain indexing wraps negative indices and guards the bounds, which costs time to compile and to run.
"""

from jax import lax
from jaxtyping import Array, ArrayLike, Int

_IN_BOUNDS = lax.GatherScatterMode.PROMISE_IN_BOUNDS


def take(array: Array, index: Int[ArrayLike, "..."]) -> Array:
    """Return `array[index]`."""
    index = lax.expand_dims(index, [-1])
    trailing = tuple(range(index.ndim - 1, index.ndim + array.ndim - 2))
    numbers = lax.GatherDimensionNumbers(trailing, (0,), (0,))
    return lax.gather(array, index, numbers, (1, *array.shape[1:]), mode=_IN_BOUNDS)


def add_at(array: Array, index: Int[ArrayLike, "..."], updates: Array) -> Array:
    """Return `array` with `updates` added at `index`, which may repeat."""
    index = lax.expand_dims(index, [-1])
    trailing = tuple(range(index.ndim - 1, updates.ndim))
    numbers = lax.ScatterDimensionNumbers(trailing, (0,), (0,))
    return lax.scatter_add(array, index, updates, numbers, mode=_IN_BOUNDS)
