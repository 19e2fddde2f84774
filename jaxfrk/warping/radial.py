"""Swelling and shrinking around centres."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.linalg.arrays import AnyArray, like
from jaxfrk.warping.abstract import AbstractWarp

_LARGEST = math.exp(1.5) / 2
_MARGIN = 0.999  # so that rounding cannot reach a bound


class Radial(AbstractWarp):
    """A layer that swells or shrinks the map around each point of a grid.

    It takes s to s + w (s − c) exp(−a‖s − c‖²), for each centre c of a grid in turn, with a = 2 (across − 1)².

    Attributes:
        swelling: Each w, mapped from its bounds −1 and e^1.5 / 2 to the whole line.
        twist: In the plane, how far each also turns the points around its centre; or None.
    """

    swelling: Float[AnyArray, " centres"]
    twist: Float[AnyArray, " centres"] | None
    across: int = eqx.field(static=True)
    axes: int = eqx.field(static=True)

    def __init__(self, across: int = 3, axes: int = 2, *, twist: bool = False):
        if across < 2 or (twist and axes != 2):
            raise ValueError("A radial warp needs at least two centres across, and a twist needs two axes.")
        self.across, self.axes = int(across), int(axes)
        self.swelling, self.twist = np.zeros(across**axes), np.zeros(across**axes) if twist else None

    def __call__(self, point: Float[Array, " d"]) -> Float[Array, " d"]:
        self._check(point, self.axes)
        centres = like(np.indices([self.across] * self.axes).reshape(self.axes, -1).T / (self.across - 1), point)
        weights = _MARGIN * ((_LARGEST + 1) * jax.nn.sigmoid(self.swelling - math.log(_LARGEST)) - 1)

        def move(point: tuple[Array, ...], unit: tuple[Array, Array, Array | None]) -> tuple[tuple[Array, ...], None]:
            centre, weight, twist = unit
            offset = [x - centre[axis] for axis, x in enumerate(point)]
            near = jnp.exp(-2 * (self.across - 1) ** 2 * sum(x**2 for x in offset))
            if twist is not None:
                t, (x, y) = twist * near / 2, offset  # the tangent of half the angle
                offset = [((1 - t**2) * x - 2 * t * y) / (1 + t**2), ((1 - t**2) * y + 2 * t * x) / (1 + t**2)]
            return tuple(centre[axis] + (1 + weight * near) * x for axis, x in enumerate(offset)), None

        start = tuple(point.astype(jnp.result_type(point, weights)))
        return jnp.stack(
            jax.lax.scan(jax.checkpoint(move, prevent_cse=False), start, (centres, weights, self.twist))[0]
        )
