"""Arrays that may live on the host or on a device, and their products, gathers and scatters.

Plain indexing wraps negative indices and guards the bounds, which costs time to compile and to run. These take indices
that are known to be in range, along the first axis.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

AnyArray = jax.Array | np.ndarray
_IN_BOUNDS = lax.GatherScatterMode.PROMISE_IN_BOUNDS
# GPUs and TPUs default to fewer bits than a Cholesky factorisation survives.
einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)
matmul = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)


def namespace(*values: object) -> ModuleType:
    """Return `jax.numpy` if any value is a JAX array, and otherwise NumPy.

    Plain numbers then keep float64 whatever JAX's setting is, and nothing is compiled for them.
    """
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def product(a: Any, b: Any) -> Any:
    """Multiply matrices where they live."""
    return np.matmul(a, b) if namespace(a, b) is np else matmul(a, b)


def is_traced(*values: object) -> bool:
    """Say whether any of these is known only to a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def is_tracing(*values: object) -> bool:
    """Say the same, or whether a transformation would record even work on known values."""
    return is_traced(values, lax.stop_gradient(np.float32(0)))


def on_host(values: Any) -> Any:
    """Turn JAX's arrays into NumPy's, unless any is traced."""
    return values if namespace(values) is np or is_traced(values) else jax.device_get(values)


def without_gradient(values: Any) -> Any:
    """Stop gradients at some arrays, and leave those on the host where they are."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, values)


def nonsingular(square: Array) -> Array:
    """Put ones on the diagonal of X'WX, for the columns of zeros that pad X."""
    return square + jnp.diag(jnp.diagonal(square) == 0).astype(square.dtype)


def generator(seed: int) -> np.random.Generator:
    """Return one whose numbers are unrelated to those that a user may have simulated data from, with the same seed."""
    return np.random.Generator(np.random.Philox(abs(seed)).jumped())


def ladder(size: float, least: int) -> int:
    """Round a size up to a power of two, so that few programs are compiled."""
    return max(1 << (int(size) - 1).bit_length(), least)


def resized(array: Any, count: int) -> np.ndarray:
    """Cut the last axis to a length, or pad it with zeros, on the host."""
    found = np.zeros((*array.shape[:-1], count), array.dtype)
    found[..., : array.shape[-1]] = np.asarray(array)[..., :count]
    return found


def lengthened(array: Any, count: int) -> Any:
    """Append copies of the first row until there are `count` rows."""
    xp = np if isinstance(array, np.ndarray) else jnp
    return array if len(array) == count else xp.concatenate([array, xp.repeat(array[:1], count - len(array), axis=0)])


def like(values: object, point: AnyArray) -> jax.Array:
    """Return constants in the floating-point precision of an array."""
    return jnp.asarray(values, jnp.result_type(point, 1.0))


def take(array: AnyArray, index: Int[AnyArray, "..."]) -> Array:
    """Return `array[index]`."""
    numbers = lax.GatherDimensionNumbers(tuple(range(1, array.ndim)), (0,), (0,))
    taken = lax.gather(array, jnp.reshape(index, (-1, 1)), numbers, (1, *array.shape[1:]), mode=_IN_BOUNDS)
    return taken.reshape(index.shape + array.shape[1:])


def add_at(array: Array, index: Int[AnyArray, "..."], updates: AnyArray) -> Array:
    """Return `array` with `updates` added at `index`, which may repeat."""
    return _scatter(lax.scatter_add, array, index, updates)


def subtract_at(array: Array, index: Int[AnyArray, "..."], updates: Array) -> Array:
    """Return `array` with `updates` subtracted at `index`, which may repeat."""
    return _scatter(lax.scatter_sub, array, index, updates)


def _scatter(scatter: Callable[..., Array], array: Array, index: AnyArray, updates: AnyArray) -> Array:
    numbers = lax.ScatterDimensionNumbers(tuple(range(1, array.ndim)), (0,), (0,))
    updates = jnp.reshape(updates, (index.size, *array.shape[1:]))
    return scatter(array, jnp.reshape(index, (-1, 1)), updates, numbers, mode=_IN_BOUNDS)
