"""Shearing, scaling and shifting."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.linalg.arrays import AnyArray, matmul
from jaxfrk.warping.abstract import AbstractWarp


class Affine(AbstractWarp):
    """A layer that shifts, stretches and shears the whole map.

    It takes s to b + LUs, where L is lower triangular with ones on its diagonal, and U upper triangular with a positive
    one.

    Attributes:
        factors: L below the diagonal, U above it, and the logs of U's diagonal.
        shift: b.
    """

    factors: Float[AnyArray, "d d"]
    shift: Float[AnyArray, " d"]

    def __init__(self, axes: int = 2):
        self.factors, self.shift = np.zeros((axes, axes)), np.zeros(axes)

    def __call__(self, point: Float[Array, " d"]) -> Float[Array, " d"]:
        self._check(point, len(self.shift))
        upper = matmul(jnp.triu(self.factors, 1), point) + jnp.exp(jnp.diagonal(self.factors)) * point
        return self.shift + upper + matmul(jnp.tril(self.factors, -1), upper)
