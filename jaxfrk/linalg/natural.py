"""Parameters whose names say how they are kept unconstrained, such as `log_range` or `logit_share`."""

import jax
import jax.numpy as jnp
from jax.scipy.special import logit
from jaxtyping import Array, ArrayLike


def natural_name(name: str) -> str:
    """Return a parameter's name without `log_` or `logit_`."""
    return name.removeprefix("log_").removeprefix("logit_")


def to_natural(name: str, value: ArrayLike) -> Array:
    """Undo the transformation in the name."""
    return (jnp.exp if name.startswith("log_") else jax.nn.sigmoid if name.startswith("logit_") else jnp.asarray)(value)


def from_natural(name: str, value: ArrayLike) -> Array:
    """Apply the transformation in the name."""
    return (jnp.log if name.startswith("log_") else logit if name.startswith("logit_") else jnp.asarray)(value)
