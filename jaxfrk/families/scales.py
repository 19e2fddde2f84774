"""The natural scale of an unconstrained parameter, which the prefix of its name gives."""

import jax
import jax.numpy as jnp
from jax.scipy.special import logit
from jaxtyping import Array, ArrayLike


def natural_name(name: str) -> str:
    """Drop the prefix."""
    return name.removeprefix("log_").removeprefix("logit_")


def to_natural(name: str, value: ArrayLike) -> Array:
    """Undo the transformation in the name."""
    return (jnp.exp if name.startswith("log_") else jax.nn.sigmoid if name.startswith("logit_") else jnp.asarray)(value)


def from_natural(name: str, value: ArrayLike) -> Array:
    """Apply the transformation in the name."""
    return (
        jnp.log(value) if name.startswith("log_") else logit(value) if name.startswith("logit_") else jnp.asarray(value)
    )
