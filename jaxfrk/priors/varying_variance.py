"""A variance that changes across the map."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.linalg.arrays import add_at, like, take
from jaxfrk.linalg.static import replaced
from jaxfrk.priors.abstract import AbstractPrior, Terms, distinct_pairs, traced_terms
from jaxfrk.priors.surface import Surface


class VaryingVariance(AbstractPrior):
    """Multiplies each coefficient of another prior by exp(`log_scale`), which keeps its correlations and sparsity."""

    prior: AbstractPrior
    log_scale: Surface

    def __init__(self, prior: AbstractPrior, design: ArrayLike, names: tuple[str, ...] = ()):
        """Take r × q values at the functions' centres, as for a `Surface`."""
        self.prior, self.log_scale = prior, Surface(design, prior.size, names)

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.prior.sizes

    @property
    def sparse(self) -> bool:
        return self.prior.sparse

    @property
    def closed_form(self) -> bool:
        return self.prior.closed_form

    def terms(self) -> Terms:
        return Terms.at(*self._merged()[2:])

    def coefficients(self) -> Float[Array, " terms"]:
        terms, slot, rows, columns = self._merged()
        own, scale = self.prior.coefficients(), jnp.exp(-self.log_scale())
        entries = add_at(jnp.zeros(len(rows), own.dtype), slot, take(own, terms.term) * like(terms.weight, own))
        return entries * take(scale, rows) * take(scale, columns)

    def log_det(self) -> Float[Array, ""]:
        return self.prior.log_det() - 2 * jnp.sum(self.log_scale())

    def whiten(self, v: Float[Array, "r k"]) -> Float[Array, "r k"]:
        return self.prior.whiten(v * jnp.exp(self.log_scale())[:, None])

    def variance(self) -> Float[Array, " resolutions"]:
        factors = jnp.split(jnp.exp(2 * self.log_scale()), np.cumsum(self.sizes[:-1], dtype=int))
        return self.prior.variance() * jnp.stack([factor.mean() for factor in factors])

    def spread(self) -> Self:
        return replaced(self, prior=self.prior.spread(), log_scale=self.log_scale.spread())

    def describe(self) -> list[dict[str, Float[Array, ""]]]:
        first, *others = self.prior.describe()
        return [first | self.log_scale.describe("log sd"), *others]

    def _merged(self) -> tuple[Terms, np.ndarray, np.ndarray, np.ndarray]:
        """Return the other prior's terms, the place of each entry among the distinct pairs, and those pairs."""
        terms = traced_terms(self.prior)
        return terms, *distinct_pairs(terms.rows, terms.columns, self.size)
