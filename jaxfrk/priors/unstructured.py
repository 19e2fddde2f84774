"""Any covariance matrix."""

from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.linalg.arrays import matmul, namespace
from jaxfrk.linalg.decompositions import inverse_cholesky
from jaxfrk.priors.abstract import AbstractPrior, Terms


class Unstructured(AbstractPrior):
    """The prior of classical Fixed Rank Kriging, whose covariance K is any positive-definite matrix.

    Its precision is Q = K⁻¹ + ridge · I, with K⁻¹ = W'W for a lower triangular W.

    Attributes:
        log_scale: The logs of 1 / Wⱼⱼ.
        mixing: Wᵢⱼ / Wⱼⱼ below the diagonal, row by row.
    """

    log_scale: Float[Array, " r"]
    mixing: Float[Array, " pairs"]
    ridge: float = eqx.field(static=True)
    free_form: ClassVar[bool] = True

    def __init__(self, covariance: ArrayLike, ridge: float = 0.0):
        """Take a positive-definite K. A ridge shrinks the coefficients."""
        xp = namespace(covariance)
        matrix = xp.asarray(covariance) * 1.0
        if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or not ridge >= 0:
            raise ValueError("An unstructured prior needs a square covariance matrix, and a ridge of zero or more.")
        whitening = np.linalg.inv(np.linalg.cholesky(matrix)) if xp is np else inverse_cholesky(matrix)
        diagonal = xp.diagonal(whitening)
        self.log_scale, self.ridge = -xp.log(diagonal), float(ridge)
        self.mixing = (whitening / diagonal[None])[np.tril_indices(len(matrix), -1)]

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.log_scale.shape[-1:]

    @property
    def sparse(self) -> bool:
        return False

    @property
    def closed_form(self) -> bool:
        return True

    def covariance(self) -> Float[Array, "r r"]:
        """Return Q⁻¹."""
        root = inverse_cholesky(self._precision())
        return matmul(root.T, root)

    def terms(self) -> Terms:
        return Terms.entrywise(self.size)

    def coefficients(self) -> Float[Array, " terms"]:
        return self._precision()[np.triu_indices(self.size)]

    def log_det(self) -> Float[Array, ""]:
        logs = jnp.log(jnp.diagonal(inverse_cholesky(self._precision()))) if self.ridge else self.log_scale
        return -2 * jnp.sum(logs)

    def whiten(self, v: Float[Array, "r k"]) -> Float[Array, "r k"]:
        return matmul(inverse_cholesky(self._precision()), v)

    def variance(self) -> Float[Array, " 1"]:
        return jnp.mean(jnp.diagonal(self.covariance()), keepdims=True)

    def spread(self) -> Self:
        return jax.tree.unflatten(jax.tree.structure(self), (np.ones(self.size), np.full(self.mixing.shape, 0.5)))

    def describe(self) -> list[dict[str, Float[Array, ""]]]:
        return [{"variance": self.variance()[0]}]

    def _precision(self) -> Float[Array, "r r"]:
        identity = jnp.eye(self.size, dtype=self.log_scale.dtype)
        whitening = identity.at[np.tril_indices(self.size, -1)].set(self.mixing) * jnp.exp(-self.log_scale)[None]
        return matmul(whitening.T, whitening) + self.ridge * identity
