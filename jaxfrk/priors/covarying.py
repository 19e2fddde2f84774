"""Several coefficients for each level of a factor, such as an intercept and a slope, which go together."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.linalg.arrays import AnyArray, einsum, matmul
from jaxfrk.linalg.decompositions import inverse_cholesky
from jaxfrk.linalg.static import replaced
from jaxfrk.linalg.symmetric import correlation_root, gram
from jaxfrk.priors.abstract import AbstractPrior, Terms


class Covarying(AbstractPrior):
    """The levels are independent, and share one covariance matrix of their parts. Each part is one resolution.

    Attributes:
        angles: The correlations of the parts, as `correlation_root` takes them.
    """

    log_variance: Float[AnyArray, " parts"]
    angles: Float[AnyArray, " pairs"]
    levels: int = eqx.field(static=True)

    @classmethod
    def of(cls, variances: np.ndarray, levels: int) -> Self:
        """Start with no correlation."""
        return cls(np.log(variances), np.zeros(len(variances) * (len(variances) - 1) // 2), levels)

    @property
    def sizes(self) -> tuple[int, ...]:
        return (self.levels,) * len(self.log_variance)

    @property
    def closed_form(self) -> bool:
        return True

    def terms(self) -> Terms:
        pairs = np.array(np.triu_indices(len(self.sizes)))
        rows, columns = (self.levels * pairs[:, :, None] + np.arange(self.levels)).reshape(2, -1).astype(np.int32)
        term = np.repeat(np.arange(pairs.shape[1], dtype=np.int32), self.levels)
        return Terms(rows, columns, term, np.ones(len(term), np.float32))

    def coefficients(self) -> Float[Array, " terms"]:
        inverse = inverse_cholesky(gram(self._root()))
        return matmul(inverse.T, inverse)[np.triu_indices(len(inverse))]

    def log_det(self) -> Float[Array, ""]:
        return -2 * self.levels * jnp.sum(jnp.log(jnp.diagonal(self._root())))

    def whiten(self, v: Float[Array, "r k"]) -> Float[Array, "r k"]:
        return einsum("ab,alk->blk", self._root(), v.reshape(len(self.sizes), self.levels, v.shape[1])).reshape(v.shape)

    def variance(self) -> Float[Array, " resolutions"]:
        return jnp.exp(self.log_variance)

    def spread(self) -> Self:
        return replaced(self, log_variance=np.full(len(self.sizes), 2.5), angles=np.ones(self.angles.shape))

    def describe(self) -> list[dict[str, Float[Array, ""]]]:
        correlation = gram(correlation_root(jnp.asarray(self.angles), len(self.sizes)))
        return [
            {"variance": variance} | {f"correlation with part {j + 1}": correlation[i, j] for j in range(i)}
            for i, variance in enumerate(self.variance())
        ]

    def _root(self) -> Array:
        return jnp.exp(self.log_variance / 2)[:, None] * correlation_root(jnp.asarray(self.angles), len(self.sizes))
