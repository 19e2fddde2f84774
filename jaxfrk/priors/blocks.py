"""Several priors, one after another."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.priors.abstract import AbstractPrior, Terms


class Blocks(AbstractPrior):
    """Independent priors on consecutive runs of the coefficients."""

    priors: tuple[AbstractPrior, ...]

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(size for prior in self.priors for size in prior.sizes)

    @property
    def sparse(self) -> bool:
        return all(prior.sparse for prior in self.priors)

    @property
    def closed_form(self) -> bool:
        return all(prior.closed_form for prior in self.priors)

    def terms(self) -> Terms:
        return Terms.joined([prior.terms() for prior in self.priors], [prior.size for prior in self.priors])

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
