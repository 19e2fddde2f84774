"""A vector autoregression of a few coefficients."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.dynamics.abstract import AbstractPropagator
from jaxfrk.linalg.arrays import AnyArray


class Full(AbstractPropagator):
    """A propagator under which any coefficient may feed any other.

    M = diag(ρ) + `departures`. A fit shrinks the latter towards zero.
    """

    departures: Float[AnyArray, "r r"]

    def __init__(self, sizes: Sequence[int], persistence: ArrayLike = 0.6):
        self._persist(sizes, persistence)
        self.departures = np.zeros((sum(sizes),) * 2)

    @property
    def linear(self) -> int:
        return sum(self.sizes) ** 2

    def matrix(self) -> Float[Array, "r r"]:
        return jnp.diag(self.persistence()) + self.departures
