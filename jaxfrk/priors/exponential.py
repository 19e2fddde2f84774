"""Exponential correlation between the centres of the functions."""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.geometry.manifolds import AbstractManifold, Euclidean
from jaxfrk.linalg.arrays import like, matmul, namespace
from jaxfrk.linalg.decompositions import inverse_cholesky
from jaxfrk.linalg.static import Constant
from jaxfrk.priors.abstract import AbstractPrior, Terms


class BlockExponential(AbstractPrior):
    """A prior of independent resolutions, each with the covariance σ² exp(−distance / range)."""

    log_variance: Float[Array, " resolutions"]
    log_range: Float[Array, " resolutions"]
    centres: tuple[Constant, ...] = eqx.field(static=True)
    manifold: AbstractManifold = eqx.field(static=True)

    def __init__(
        self,
        centres: Sequence[ArrayLike],
        variance: ArrayLike,
        range: ArrayLike,
        manifold: AbstractManifold | None = None,
    ):
        """Take the distinct centres of each resolution, and the variance and the range once or for each."""
        self.centres = tuple(Constant(np.array(part, float)) for part in centres)
        if any(part.array.ndim != 2 or len(np.unique(part.array, axis=0)) < len(part.array) for part in self.centres):
            raise ValueError("Give a list with one r × d array of distinct centres per resolution.")
        xp, self.manifold = namespace(variance, range), manifold or Euclidean()
        self.log_variance, self.log_range = (xp.log(xp.ones(len(centres)) * xp.asarray(x)) for x in (variance, range))

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(len(part.array) for part in self.centres)

    @property
    def sparse(self) -> bool:
        return False

    @property
    def closed_form(self) -> bool:
        return True

    def terms(self) -> Terms:
        return Terms.joined(list(map(Terms.entrywise, self.sizes)), self.sizes)

    def coefficients(self) -> Float[Array, " terms"]:
        return jnp.concatenate([matmul(w.T, w)[np.triu_indices(len(w))] for w in self._whitenings()])

    def log_det(self) -> Float[Array, ""]:
        return 2 * jnp.sum(jnp.log(jnp.concatenate(list(map(jnp.diagonal, self._whitenings())))))

    def whiten(self, v: Float[Array, "r k"]) -> Float[Array, "r k"]:
        blocks = zip(self._whitenings(), self._covariances(), jnp.split(v, np.cumsum(self.sizes[:-1])), strict=True)
        return jnp.concatenate([matmul(w, matmul(covariance, block)) for w, covariance, block in blocks])

    def variance(self) -> Float[Array, " resolutions"]:
        return jnp.exp(self.log_variance)

    def spread(self) -> Self:
        return jax.tree.unflatten(jax.tree.structure(self), np.repeat([[2.5], [1.5]], len(self.centres), axis=1))

    def describe(self) -> list[dict[str, Float[Array, ""]]]:
        both = zip(self.variance(), jnp.exp(self.log_range), strict=True)
        return [{"variance": variance, "range": range} for variance, range in both]

    def _covariances(self) -> list[Array]:
        covariances = []
        for level, part in enumerate(self.centres):
            centres = jax.lax.optimization_barrier(like(part.array, self.log_range))  # too large to fold
            distance = self.manifold.distance(centres[:, None], centres[None])
            covariances.append(jnp.exp(self.log_variance[level] - distance * jnp.exp(-self.log_range[level])))
        return covariances

    def _whitenings(self) -> list[Array]:
        return list(map(inverse_cholesky, self._covariances()))
