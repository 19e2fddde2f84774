"""Stretching along one axis."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.linalg.arrays import AnyArray, like
from jaxfrk.warping.abstract import AbstractWarp

_STEEPNESS = 2.5  # per spacing of the steps; their slopes then sum to 1 within 0.012
_SHARE = 0.985


class Axial(AbstractWarp):
    """A layer that stretches some parts of one axis, and shrinks others.

    It takes x to x + Σ (wⱼ − 1) h sigmoid(g(x − cⱼ)), for even steps cⱼ whose slopes sum to less than 1. It fixes 0 and
    1.

    Attributes:
        log_stretch: The logs of the wⱼ, each of which is about the slope near its step.
    """

    log_stretch: Float[AnyArray, " steps"]
    axis: int = eqx.field(static=True)

    def __init__(self, axis: int = 0, steps: int = 16):
        if steps < 2 or axis < 0:
            raise ValueError("An axial warp needs at least two steps, and an axis from 0 up.")
        self.log_stretch, self.axis = np.zeros(steps), int(axis)

    def __call__(self, point: Float[Array, " d"]) -> Float[Array, " d"]:
        self._check_axis(point, self.axis)
        spans = self.log_stretch.shape[-1] - 1

        def stretched(x: Array | float) -> Array:
            steps = jax.nn.sigmoid(_STEEPNESS * (x * spans - like(np.arange(spans + 1), point)))
            return x + _SHARE / spans * jnp.sum(jnp.expm1(self.log_stretch) * steps)

        moved = (stretched(point[self.axis]) - stretched(0.0)) / (stretched(1.0) - stretched(0.0))
        return jnp.where(np.arange(len(point)) == self.axis, moved, point)
