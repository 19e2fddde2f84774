"""What every engine's joint draws are made of."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfrk.families.abstract import Family
from jaxfrk.linalg.arrays import AnyArray
from jaxfrk.models.targets import Points, Regions, Scale, points_of

DRAWS_AT_ONCE = 32


def on_scale(family: Family | None, where: Points | Regions, values: Float[Array, "n ..."], scale: Scale) -> Array:
    """Add any offset, and sum over any regions: as latent values, as means, or to the latent value of a measurement."""
    if (offset := points_of(where).offset) is not None:
        values = values + jnp.expand_dims(offset, tuple(range(1, values.ndim))).astype(values.dtype)
    total = where.sum if isinstance(where, Regions) else lambda values: values
    if family is None or scale == "latent":
        return total(values)
    return total(family.expectation(values)) if scale == "mean" else family.to_latent(total(family.to_mean(values)))


def labelled_noise(key: Array, labels: Int[AnyArray, " n"], variance: Float[AnyArray, " n"], count: int) -> Array:
    """Draw n × count normal values, of which those with one label are alike."""
    normal = jax.vmap(lambda label: jax.random.normal(jax.random.fold_in(key, label), (count,), variance.dtype))
    zeros = jnp.zeros((len(labels), count), variance.dtype)
    return jnp.sqrt(variance)[:, None] * jax.lax.cond(jnp.any(variance > 0), normal, lambda _: zeros, labels)
