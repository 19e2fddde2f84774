"""Positive values that are Gaussian after a power transformation."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy import special

from jaxfrk.families.dispersed import AbstractDispersed
from jaxfrk.families.links import bent, unbent
from jaxfrk.families.normal import log_normal_tail
from jaxfrk.linalg.arrays import namespace
from jaxfrk.linalg.quadrature import normal_mean
from jaxfrk.linalg.static import replaced

_FLOOR = 0.01  # of 1 + λY, below which the inverse is bent to stay defined
_SMALL = 1e-3  # below this, a series replaces a ratio that tends to 0 / 0


class BoxCox(AbstractDispersed):
    """The Box-Cox family, for positive values that are Gaussian after a power.

    ((Z / scale)^λ − 1) / λ is the latent field plus Gaussian error of variance φ.

    Attributes:
        power: λ, if it is a parameter.
        fixed: λ, if it is not.
        scale: `jaxfrk.fit` sets it to a power of 2 in the middle of the data, so that the variances hardly depend on λ.
    """

    power: Float[Array, ""] | None
    fixed: float | None = eqx.field(static=True)
    scale: float = eqx.field(static=True)
    links: ClassVar[tuple[str, ...]] = ("identity",)

    def __init__(self, power: ArrayLike = 0.5, dispersion: ArrayLike | None = None, *, fixed: bool = False):
        """Take λ: its starting value, unless it is `fixed`."""
        super().__init__(dispersion, link="identity")
        self.power = None if fixed else namespace(power).asarray(power) * 1.0
        self.fixed, self.scale = float(np.asarray(power)) if fixed else None, 1.0

    def distribution(self, mean: Array, size: Array) -> Any:
        return self.given(self.to_latent(mean), size)

    def given(self, latent: Array, size: Array) -> Any:
        from jaxfrk.families.densities import TransGaussian  # imports NumPyro

        return TransGaussian(latent, jnp.sqrt(self.dispersion), size, self.to_latent, self.to_mean)

    def log_tail(self, latent: Array, size: Array, value: Array, upper: Array) -> Array:
        return log_normal_tail((self.to_latent(value / size) - latent) / jnp.sqrt(self.dispersion), upper)

    def to_mean(self, latent: Array) -> Array:
        x = self._power() * latent
        safe = jnp.where(small := jnp.abs(x) < _SMALL, 1, x)
        ratio = jnp.where(small, 1 - x / 2 + x**2 / 3 - x**3 / 4, jnp.log(bent(1 + safe, _FLOOR)) / safe)
        return self.scale * jnp.exp(latent * ratio)

    def to_latent(self, mean: Array) -> Array:
        x = self._power() * (logs := jnp.log(mean / self.scale))
        safe = jnp.where(small := jnp.abs(x) < _SMALL, 1, x)
        return logs * jnp.where(small, 1 + x / 2 + x**2 / 6 + x**3 / 24, (unbent(jnp.exp(safe), _FLOOR) - 1) / safe)

    def expectation(self, latent: Array) -> Array:
        return normal_mean(self.to_mean, latent, jnp.full_like(latent, self.dispersion), 17)

    def moments(self, latent: Array, size: Array) -> tuple[Array, Array]:
        mean, variance = self.expectation(latent), jnp.full_like(latent, self.dispersion)
        return size * mean, size**2 * normal_mean(lambda y: (self.to_mean(y) - mean[None]) ** 2, latent, variance, 33)

    def cdf(self, value: np.ndarray, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
        ends = [np.asarray(jax.jit(BoxCox.to_latent)(self, x)) for x in (value / size, mean)]
        return special.ndtr((ends[0] - ends[1]) / np.sqrt(self.dispersion_on_host()))

    def started(self, response: np.ndarray, size: np.ndarray) -> Self:
        family = replaced(self, scale=float(np.exp2(np.log2(response / size).mean().round())))
        if self.log_dispersion is not None:
            return family
        return replaced(family, log_dispersion=np.asarray(np.log(np.log(response / size).var() / 4)))

    def shifts(self) -> Self:
        return replaced(super().shifts(), power=None if self.power is None else np.ones(()))

    def _power(self) -> Any:
        return self.fixed if self.power is None else self.power
