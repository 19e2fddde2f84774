"""Amounts with exact zeros, such as catches and rain."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy import special

from jaxfrk.families.dispersed import AbstractDispersed
from jaxfrk.families.links import Link
from jaxfrk.linalg.arrays import namespace
from jaxfrk.linalg.static import replaced

_MANY = 200  # amounts on average, beyond which a gamma with the same three cumulants gives the probabilities
_WIDE = 4.0  # a variance of the log of the mean
_REACH = 5.5  # standard deviations


class Tweedie(AbstractDispersed):
    """The sum of a Poisson number of gamma amounts, with the variance φμᵖ for a power p between 1 and 2.

    Attributes:
        logit_excess: The logit of p − 1.
    """

    logit_excess: Float[Array, ""]
    exact_zeros: ClassVar[bool] = True
    exponent: ClassVar[float] = 1.5

    def __init__(self, dispersion: ArrayLike | None = None, power: ArrayLike = 1.5, *, link: Link | str | None = None):
        """Take φ and p, from which a fit starts."""
        super().__init__(dispersion, link=link)
        xp = namespace(power)
        self.logit_excess = xp.asarray(-xp.log(1 / (xp.asarray(power) - 1) - 1))

    @property
    def power(self) -> Float[Array, ""]:
        """P."""
        return 1 + jax.nn.sigmoid(self.logit_excess)

    def distribution(self, mean: Array, size: Array) -> Any:
        from jaxfrk.families.densities import CompoundPoisson  # imports NumPyro

        return CompoundPoisson(mean * size, self.dispersion, self.power)

    def log_tail(self, latent: Array, size: Array, value: Array, upper: Array) -> Array:
        return self.given(latent, size).log_tail(value, upper)

    def averaged_at(self, latent: Array, variance: Array, response: Array) -> Array:
        """Where there are only zeros, make them bound the mean of μ.

        They cut the posterior off from above. A Gaussian that fits it bounds only the mean of μ²⁻ᵖ, and if it is wide,
        that of μ comes from its tail beyond the cut.
        """
        beyond = jnp.where(response == 0, jnp.maximum(variance - _WIDE, 0), 0)
        return latent + (self.power - 1) / 2 * beyond if self.link.name == "log" else latent

    def cdf(self, value: np.ndarray, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
        shape = np.exp(-float(self.logit_excess))
        value, mean = np.broadcast_arrays(np.asarray(value, float), np.asarray(mean * size, float))
        rate = mean ** (shape / (1 + shape)) * (1 + 1 / shape) / self.dispersion_on_host() + 1e-300
        x = np.maximum(value, 0) * rate * shape / (mean + 1e-300)  # in units of the scale of an amount
        return _probability(x.ravel(), rate.ravel(), shape).reshape(x.shape)

    def guess(self, response: Array, size: Array) -> Array:
        return self.to_latent((4 * response / size + jnp.sum(response) / jnp.sum(size)) / 5)

    def spread(self) -> Self:
        return replaced(super().spread(), logit_excess=np.ones(()))

    def describe(self) -> dict[str, Float[Array, ""]]:
        return {name: x for name, x in super().describe().items() if name != "excess"} | {"power": self.power}


def _probability(x: np.ndarray, rate: np.ndarray, shape: float) -> np.ndarray:
    """Return that of at most x, by summing over the numbers of amounts that are likely and may fall on either side."""
    first = np.floor(np.maximum(np.maximum(rate - _REACH * rate**0.5, (x - _REACH * x**0.5) / shape), 1))
    last = np.minimum(rate + _REACH * (rate**0.5 + 1), (x + _REACH * (x**0.5 + 2)) / shape)
    found, many = special.pdtr(first - 1, rate), rate > _MANY
    own = np.flatnonzero((first <= last) & (x > 0) & ~many)
    count = first[own]
    chance = np.exp(count * np.log(rate[own]) - rate[own] - special.gammaln(count + 1))
    while len(own):
        found[own] += chance * special.gammainc(count * shape, x[own])
        count, more = count + 1, count < last[own]
        own, count, chance = own[more], count[more], (chance * rate[own] / count)[more]
    mean, scale = rate[many] * shape, (shape + 2) / 2
    matched = mean * (shape + 1) / scale**2
    found[many] = special.gammainc(matched, np.maximum((x[many] - mean) / scale + matched, 0))
    return found
