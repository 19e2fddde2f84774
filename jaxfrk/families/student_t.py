"""Measurements with outliers."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jaxtyping import Array, ArrayLike, Float
from scipy import special

from jaxfrk.families.abstract import distributions
from jaxfrk.families.dispersed import AbstractDispersed
from jaxfrk.families.links import Link
from jaxfrk.linalg.arrays import namespace
from jaxfrk.linalg.quadrature import log_tail
from jaxfrk.linalg.static import replaced

_FENCE = 3.0  # interquartile ranges beyond the quartiles, where a value no longer moves the start


class StudentT(AbstractDispersed):
    """The mean plus √φ times a t variable. Its degrees of freedom ν exceed 2, so that predictions have a variance.

    Attributes:
        log_excess: The log of ν − 2.
    """

    log_excess: Float[Array, ""]
    positive: ClassVar[bool] = False
    outliers: ClassVar[bool] = True
    exponent: ClassVar[float] = 0

    def __init__(
        self, dispersion: ArrayLike | None = None, freedom: ArrayLike = 5.0, *, link: Link | str | None = None
    ):
        """Take φ and ν, from which a fit starts."""
        super().__init__(dispersion, link=link)
        xp = namespace(freedom)
        self.log_excess = xp.asarray(xp.log(xp.asarray(freedom) - 2.0))

    @property
    def freedom(self) -> Float[Array, ""]:
        """ν."""
        return 2 + jnp.exp(self.log_excess)

    @property
    def _log_peak(self) -> Float[Array, ""]:
        return stats.t.logpdf(jnp.zeros_like(self.freedom), self.freedom)

    @property
    def by_scoring(self) -> bool:
        return True

    def distribution(self, mean: Array, size: Array) -> Any:
        return distributions().StudentT(self.freedom, mean * size, jnp.sqrt(self.dispersion), validate_args=False)

    def log_tail(self, latent: Array, size: Array, value: Array, upper: Array) -> Array:
        score = (value - self.to_mean(latent) * size) / jnp.sqrt(self.dispersion)
        freedom = self.freedom
        return log_tail(lambda x: -(freedom + 1) / 2 * jnp.log1p(x**2 / freedom), score, upper, self._log_peak)

    def scoring_weights(self, latent: Array, size: Array, censored: Array, scores: Array, observed: Array) -> Array:
        """Return one curvature for all rows, since an outlier's own is negative: that of a Gaussian with this peak.

        The expected information is lower, and would reward a field that passes through every row.
        """
        slope = size * jax.jvp(self.to_mean, (latent,), (jnp.ones_like(latent),))[1]
        curvature = 2 * np.pi * jnp.exp(2 * self._log_peak) / self.dispersion
        return jnp.where(censored == 0, curvature * slope**2, scores**2)

    def cdf(self, value: np.ndarray, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
        return special.stdtr(float(self.freedom), (value - mean * size) / np.sqrt(self.dispersion_on_host()))

    def guess(self, response: Array, size: Array) -> Array:
        return super().guess(size * _fenced(response / size), size)

    def started(self, response: np.ndarray, size: np.ndarray) -> Self:
        return super().started(size * _fenced(response / size), size)

    def spread(self) -> Self:
        return replaced(super().spread(), log_excess=np.full((), 1.5))

    def describe(self) -> dict[str, Float[Array, ""]]:
        others = {name: value for name, value in super().describe().items() if name != "excess"}
        return others | {"degrees of freedom": self.freedom}


def _fenced(values: Any) -> Any:
    """Bring outliers in. The NaN of a row that only pads becomes a number."""
    xp = namespace(values)
    low, high = xp.nanquantile(values, xp.asarray([0.25, 0.75], values.dtype))
    reach = xp.where(high > low, _FENCE * (high - low), np.inf)
    return xp.clip(xp.nan_to_num(values), low - reach, high + reach)
