"""Arrays that may live on the host or on a device."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

AnyArray = jax.Array | np.ndarray


def namespace(*values: object) -> ModuleType:
    """Return `jax.numpy` if any value is a JAX array, and otherwise NumPy.

    Plain numbers then keep float64 whatever JAX's setting is, and nothing is compiled for them.
    """
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def like(values: object, point: AnyArray) -> jax.Array:
    """Return constants in the floating-point precision of an array."""
    return jnp.asarray(values, jnp.result_type(point, 1.0))
