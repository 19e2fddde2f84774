"""Independent coefficients."""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.linalg.arrays import namespace
from jaxfrk.priors.abstract import AbstractPrior, Terms


class Independent(AbstractPrior):
    """A prior under which the coefficients are independent, with one variance for each resolution."""

    log_variance: Float[Array, " resolutions"]
    counts: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, sizes: Sequence[int], variance: ArrayLike = 1.0):
        """Take the number of coefficients of each resolution, and the variance once or for each."""
        self.counts = tuple(map(int, sizes))
        xp = namespace(variance)
        self.log_variance = xp.log(xp.ones(len(sizes)) * xp.asarray(variance))

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.counts

    @property
    def closed_form(self) -> bool:
        return True

    def terms(self) -> Terms:
        diagonal = np.arange(self.size, dtype=np.int32)
        resolution = np.repeat(np.arange(len(self.sizes), dtype=np.int32), np.array(self.sizes, int))
        return Terms(diagonal, diagonal, resolution, np.ones(self.size, np.float32))

    def coefficients(self) -> Float[Array, " terms"]:
        return jnp.exp(-self.log_variance)

    def log_det(self) -> Float[Array, ""]:
        return -jnp.sum(self.log_variance * jnp.asarray(self.sizes, self.log_variance.dtype))

    def whiten(self, v: Float[Array, "r k"]) -> Float[Array, "r k"]:
        blocks = jnp.split(v, np.cumsum(self.sizes[:-1]))
        return jnp.concatenate([block * jnp.exp(self.log_variance[level] / 2) for level, block in enumerate(blocks)])

    def variance(self) -> Float[Array, " resolutions"]:
        return jnp.exp(self.log_variance)

    def spread(self) -> Self:
        return jax.tree.map(lambda leaf: np.full(leaf.shape, 2.5), self)

    def describe(self) -> list[dict[str, Float[Array, ""]]]:
        return [{"variance": variance} for variance in self.variance()]


class Standard(Independent):
    """One standard normal coefficient, with no parameter to estimate. It is the prior of `NoField`."""

    def __init__(self) -> None:
        super().__init__([], np.ones(0))  # an empty leaf, which still carries the precision of the fit
        self.counts = (1,)

    def coefficients(self) -> Float[Array, " terms"]:
        return self.variance()

    def log_det(self) -> Float[Array, ""]:
        return jnp.sum(self.log_variance)

    def whiten(self, v: Float[Array, "r k"]) -> Float[Array, "r k"]:
        return v

    def variance(self) -> Float[Array, " resolutions"]:
        return jnp.ones(1, jnp.result_type(self.log_variance))

    def describe(self) -> list[dict[str, Float[Array, ""]]]:
        return [{}]
