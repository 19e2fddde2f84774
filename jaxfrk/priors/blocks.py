"""Several priors, one after another."""

from collections.abc import Hashable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.priors.abstract import AbstractPrior, Terms


class Blocks(AbstractPrior):
    """Independent priors on consecutive runs of the coefficients."""

    priors: tuple[AbstractPrior, ...]

    @property
    def size(self) -> int:
        return sum(prior.size for prior in self.priors)

    @property
    def structure(self) -> Hashable:
        return type(self), *(prior.structure for prior in self.priors)

    def terms(self) -> Terms:
        parts, start, count = [], 0, 0
        for prior in self.priors:
            rows, columns, term, weight = map(np.asarray, prior.terms())
            parts.append((rows + start, columns + start, term + count, weight))
            start, count = start + prior.size, count + int(term.max()) + 1
        return Terms(*map(np.concatenate, zip(*parts, strict=True)))

    def coefficients(self) -> Float[Array, " terms"]:
        return jnp.concatenate([prior.coefficients() for prior in self.priors])

    def log_det(self) -> Float[Array, ""]:
        return jnp.sum(jnp.stack([prior.log_det() for prior in self.priors]))

    def whiten(self, v: Float[Array, "r k"]) -> Float[Array, "r k"]:
        blocks = jnp.split(v, np.cumsum([prior.size for prior in self.priors[:-1]], dtype=int))
        return jnp.concatenate([prior.whiten(block) for prior, block in zip(self.priors, blocks, strict=True)])

    def variance(self) -> Float[Array, " resolutions"]:
        return jnp.concatenate([prior.variance() for prior in self.priors])

    def spread(self) -> "Blocks":
        return Blocks(tuple(prior.spread() for prior in self.priors))

    def describe(self) -> list[dict[str, Float[Array, ""]]]:
        return [resolution for prior in self.priors for resolution in prior.describe()]
