"""A field that fades faster in some places than in others."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.dynamics.abstract import AbstractPropagator
from jaxfrk.linalg.arrays import AnyArray


class Diagonal(AbstractPropagator):
    """A propagator under which each coefficient fades at a rate of its own.

    M = diag(ρ + `departures`). A fit shrinks the latter towards zero.
    """

    departures: Float[AnyArray, " r"]

    def __init__(self, sizes: Sequence[int], persistence: ArrayLike = 0.6):
        self._persist(sizes, persistence)
        self.departures = np.zeros(sum(sizes))

    @property
    def linear(self) -> int:
        return sum(self.sizes)

    def matrix(self) -> Float[Array, "r r"]:
        return jnp.diag(self.persistence() + self.departures)
