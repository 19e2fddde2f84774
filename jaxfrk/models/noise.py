"""The variation that the basis does not carry."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.linalg.arrays import namespace


class Noise(eqx.Module):
    """Fine-scale variation of the process, with variance σ²_ξ, and measurement error, with variance σ²_ε std².

    Attributes:
        log_fine_scale: The log of σ²_ξ, or None for no fine-scale variation.
        log_error: The log of σ²_ε, or None if the data's `std` is the whole error.
    """

    log_fine_scale: Float[Array, ""] | None
    log_error: Float[Array, ""] | None

    def __init__(self, *, fine_scale: ArrayLike | None = None, error: ArrayLike | None = None):
        """Take the variances σ²_ξ and σ²_ε. Those that are given are parameters."""
        self.log_fine_scale, self.log_error = _log(fine_scale), _log(error)

    @property
    def fine_scale(self) -> Float[Array, ""] | float:
        """σ²_ξ."""
        return 0.0 if self.log_fine_scale is None else jnp.exp(self.log_fine_scale)

    @property
    def error(self) -> Float[Array, ""] | float:
        """σ²_ε."""
        return 1.0 if self.log_error is None else jnp.exp(self.log_error)

    def variance(self, squared_std: Float[Array, " n"]) -> Float[Array, " n"]:
        """Return the variance of a measurement about the smooth field."""
        return self.fine_scale + self.error * squared_std

    def spread(self) -> Self:
        """Return, for each parameter, the standard deviation of a weak penalty around its starting value."""
        return jax.tree.map(lambda _: np.asarray(3.0), self)

    def describe(self) -> dict[str, Float[Array, ""]]:
        """Return the parameters on their natural scales, by name."""
        logs = {"fine-scale variance": self.log_fine_scale, "error variance": self.log_error}
        return {name: jnp.exp(value) for name, value in logs.items() if value is not None}


def _log(variance: ArrayLike | None) -> Array | None:
    xp = namespace(variance)
    return None if variance is None else xp.asarray(xp.log(variance))
