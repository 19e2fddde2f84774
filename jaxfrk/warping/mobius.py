"""Bending the plane while keeping its angles."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.linalg.arrays import AnyArray
from jaxfrk.warping.abstract import AbstractWarp

_NEAREST_POLE = 0.9  # from the middle of the box, whose corners are 0.71 away


class Mobius(AbstractWarp):
    """A layer that bends the plane and keeps its angles.

    It is z / (1 + cz), for the complex number z from the middle of the box. Its pole stays outside the box.

    Every other Möbius map with such a pole is this one followed by an affine map.

    Attributes:
        bend: c, mapped from its disc to the whole plane.
    """

    bend: Float[AnyArray, " 2"]

    def __init__(self) -> None:
        self.bend = np.zeros(2)

    def __call__(self, point: Float[Array, " 2"]) -> Float[Array, " 2"]:
        self._check(point, 2)
        (x, y), (a, b) = point - 0.5, self.bend / (_NEAREST_POLE * jnp.sqrt(1 + jnp.sum(self.bend**2)))
        real, imaginary = 1 + a * x - b * y, a * y + b * x
        return 0.5 + jnp.stack([x * real + y * imaginary, y * real - x * imaginary]) / (real**2 + imaginary**2)
