"""The variation that the basis does not carry."""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxfrk.linalg.arrays import AnyArray, namespace
from jaxfrk.priors.abstract import AbstractPrior
from jaxfrk.priors.roughness import roughness


class Noise(eqx.Module):
    """Fine-scale variation of the process, with variance σ²_ξ v, and measurement error, with variance σ²_ε std².

    Attributes:
        log_fine_scale: The log of σ²_ξ, or None for no fine-scale variation.
        log_error: The log of σ²_ε, once or for each `source` of the data, or None if `std` is the whole error.
    """

    log_fine_scale: Float[Array, ""] | None
    log_error: Float[Array, "*sources"] | None

    def __init__(self, *, fine_scale: ArrayLike | None = None, error: ArrayLike | None = None):
        """Take the variances σ²_ξ and σ²_ε. Those that are given are parameters."""
        self.log_fine_scale, self.log_error = _log(fine_scale), _log(error)

    @property
    def fine_scale(self) -> Float[Array, ""] | float:
        """σ²_ξ."""
        return 0.0 if self.log_fine_scale is None else jnp.exp(self.log_fine_scale)

    @property
    def error(self) -> Float[Array, "*sources"] | float:
        """σ²_ε."""
        return 1.0 if self.log_error is None else jnp.exp(self.log_error)

    def error_factor(self, source: Int[AnyArray, " n"] | None) -> Float[Array, "*n"] | float:
        """Return what multiplies each measurement's std²."""
        if source is None and jnp.ndim(self.error):
            raise ValueError("The noise has several error variances. Say which applies where, in the data's `source`.")
        return self.error if source is None or self.log_error is None else jnp.append(self.error, 1)[source]

    def given(self, prior: AbstractPrior) -> "Noise":
        """Return the noise that goes with a prior."""
        return self

    def spread(self) -> Self:
        """Return, for each parameter, the standard deviation of a weak penalty around its starting value."""
        return jax.tree.map(lambda leaf: np.full(leaf.shape, 3.0), self)

    def describe(self) -> dict[str, Float[Array, ""]]:
        """Return the parameters on their natural scales, by name."""
        described = {} if self.log_fine_scale is None else {"fine-scale variance": jnp.exp(self.log_fine_scale)}
        if self.log_error is None:
            return described
        if self.log_error.ndim == 0:
            return described | {"error variance": jnp.exp(self.log_error)}
        return described | {f"error variance {source}": value for source, value in enumerate(jnp.exp(self.log_error))}


class Unresolved(Noise):
    """A start for a family on splines, whose σ²_ξ is then no parameter, but the `roughness` of the prior.

    Attributes:
        most: What it tends to as that grows, if anything.
    """

    strides: tuple[int, ...] = eqx.field(static=True)
    axes: int = eqx.field(static=True)
    most: float | None = eqx.field(static=True)

    def __init__(self, strides: Sequence[int], axes: int, most: float | None):
        super().__init__()
        self.strides, self.axes, self.most = tuple(strides), axes, most

    def given(self, prior: AbstractPrior) -> Noise:
        found = roughness(prior, self.strides, self.axes)
        return Noise(fine_scale=found if self.most is None else self.most * jnp.tanh(found / self.most))


def _log(variance: ArrayLike | None) -> Array | None:
    xp = namespace(variance)
    return None if variance is None else xp.asarray(xp.log(xp.asarray(variance)))
