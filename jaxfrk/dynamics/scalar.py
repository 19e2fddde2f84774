"""A field that fades where it is."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.dynamics.abstract import AbstractPropagator


class Scalar(AbstractPropagator):
    """A propagator under which the field fades where it is: M = ρI within each resolution."""

    def __init__(self, sizes: Sequence[int], persistence: ArrayLike = 0.6):
        self._persist(sizes, persistence)

    def matrix(self) -> Float[Array, "r r"]:
        return jnp.diag(self.persistence())
