"""Counts with more zeros than their distribution gives."""

from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.families.abstract import Family
from jaxfrk.families.links import Link, as_link
from jaxfrk.families.negative_binomial import NegativeBinomial
from jaxfrk.families.poisson import Poisson
from jaxfrk.linalg.arrays import namespace
from jaxfrk.linalg.static import replaced


class AbstractInflated(Family):
    """With one probability π everywhere a count is zero. Otherwise it follows the next base class, with the mean μ.

    The link is that of μ, and predictions are of (1 − π) μ.
    """

    logit_inflation: Float[Array, ""]

    def distribution(self, mean: Array, size: Array) -> Any:
        from jaxfrk.families.densities import Inflated  # imports NumPyro

        return Inflated(super().distribution(mean, size), self.logit_inflation)  # type: ignore[safe-super]

    def expectation(self, latent: Array) -> Array:
        return jax.nn.sigmoid(-self.logit_inflation) * self.to_mean(latent)

    def cdf(self, value: np.ndarray, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
        return 1 - (1 - super().cdf(value, mean, size)) / (1 + np.exp(float(self.logit_inflation)))

    def spread(self) -> Self:
        return replaced(super().spread(), logit_inflation=np.full((), 1.5))

    def shifts(self) -> Self:
        return replaced(super().shifts(), logit_inflation=np.ones(()))


class ZeroInflatedPoisson(AbstractInflated, Poisson):
    """Poisson counts, and further zeros."""

    def __init__(self, inflation: ArrayLike = 0.2, *, link: Link | str = "log"):
        """Take π, from which a fit starts."""
        self.logit_inflation, self.link = _logit(inflation), as_link(link)


class ZeroInflatedNegativeBinomial(AbstractInflated, NegativeBinomial):
    """Negative binomial counts, and further zeros."""

    def __init__(self, dispersion: ArrayLike | None = None, inflation: ArrayLike = 0.2, *, link: Link | str = "log"):
        """Take φ and π, from which a fit starts."""
        NegativeBinomial.__init__(self, dispersion, link=link)  # type: ignore[arg-type]
        self.logit_inflation = _logit(inflation)


def _logit(probability: ArrayLike) -> Array:
    xp = namespace(probability)
    return xp.asarray(-xp.log(1 / xp.asarray(probability) - 1))
