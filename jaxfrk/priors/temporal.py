"""Coefficients that are correlated in space and in time."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.linalg.arrays import AnyArray, like, namespace
from jaxfrk.linalg.static import replaced
from jaxfrk.priors.abstract import AbstractPrior, Terms, term_levels


class Temporal(AbstractPrior):
    """A prior in space and time, for a `Tensor` basis.

    Each resolution has the covariance of `space`, times exp(−|Δ| / range) for knots Δ apart.

    Attributes:
        log_range: That of each resolution, in knots.
        spacing: That of the knots, which only sets the units of the reported range.
    """

    space: AbstractPrior
    log_range: Float[AnyArray, " resolutions"]
    knots: int = eqx.field(static=True)
    spacing: float = eqx.field(static=True)

    def __init__(self, space: AbstractPrior, knots: int, range: ArrayLike = 2.0, spacing: float = 1.0):
        self.space, self.knots, self.spacing, xp = space, int(knots), float(spacing), namespace(range)
        self.log_range = xp.log(xp.ones(len(space.sizes)) * xp.asarray(range))

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(size * self.knots for size in self.space.sizes)

    @property
    def sparse(self) -> bool:
        return self.space.sparse

    @property
    def closed_form(self) -> bool:
        return self.space.closed_form

    def terms(self) -> Terms:
        same, after = scipy.sparse.eye_array(self.knots), scipy.sparse.eye_array(self.knots, k=1)
        inner = scipy.sparse.diags_array(np.r_[0, np.ones(self.knots - 2), 0])
        in_space = self.space.terms().matrices(self.space.size)
        return Terms.of(
            [scipy.sparse.kron(a, b, format="csr") for a in in_space for b in (same, inner, after + after.T)]
        )

    def coefficients(self) -> Float[Array, " terms"]:
        correlation, fresh = self._steps()
        in_time = jnp.column_stack([jnp.ones_like(fresh), correlation**2, -correlation]) / fresh[:, None]
        return (self.space.coefficients()[:, None] * in_time[term_levels(self.space)]).ravel()

    def log_det(self) -> Float[Array, ""]:
        fresh = self._steps()[1]
        return self.knots * self.space.log_det() - (self.knots - 1) * jnp.sum(
            like(self.space.sizes, fresh) * jnp.log(fresh)
        )

    def whiten(self, v: Float[Array, "r k"]) -> Float[Array, "r k"]:
        correlation, fresh = (jnp.repeat(x, np.array(self.space.sizes))[:, None] for x in self._steps())
        by_knot = jnp.moveaxis(v.reshape(self.space.size, self.knots, -1), 1, 0)
        sums = lax.scan(lambda later, own: (own + correlation * later,) * 2, 0 * by_knot[0], by_knot, reverse=True)[1]
        scaled = jnp.concatenate([sums[:1], jnp.sqrt(fresh)[None] * sums[1:]])
        return self.space.whiten(jnp.moveaxis(scaled, 0, 1).reshape(self.space.size, -1)).reshape(v.shape)

    def variance(self) -> Float[Array, " resolutions"]:
        return self.space.variance()

    def spread(self) -> Self:
        return replaced(self, space=self.space.spread(), log_range=np.full(self.log_range.shape, 1.5))

    def describe(self) -> list[dict[str, Float[Array, ""]]]:
        ranges = self.spacing * jnp.exp(self.log_range)
        return [own | {"range in time": ranges[level]} for level, own in enumerate(self.space.describe())]

    def _steps(self) -> tuple[Array, Array]:
        """Return the correlation from one knot to the next, and the share of the variance that is new."""
        rate = jnp.exp(-self.log_range)
        return jnp.exp(-rate), -jnp.expm1(-2 * rate)
