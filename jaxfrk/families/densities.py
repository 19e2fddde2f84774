"""The distributions that NumPyro lacks, or computes less well."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array
from numpyro.distributions import Distribution, NegativeBinomial2, Normal, constraints

from jaxfrk.families.gamma import log_gamma_tail
from jaxfrk.linalg.quadrature import either_tail

_REACH = 7.0  # standard deviations that a series spans on each side of its largest term


class Wald(Distribution):
    """The inverse Gaussian distribution with a mean μ and the variance φμ³."""

    support = constraints.positive
    pytree_data_fields = ("centre", "dispersion")

    def __init__(self, centre: Array, dispersion: Array):
        self.centre, self.dispersion = centre, dispersion
        super().__init__(jnp.shape(centre), validate_args=False)

    @property
    def mean(self) -> Array:
        return self.centre

    @property
    def variance(self) -> Array:
        return self.dispersion * self.centre**3

    def log_prob(self, value: Array) -> Array:
        return (
            -(
                jnp.log(2 * jnp.pi * self.dispersion * value**3)
                + (value / self.centre - 1) ** 2 / (self.dispersion * value)
            )
            / 2
        )

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = sample_shape + self.batch_shape
        ratio = jnp.broadcast_to(self.dispersion * self.centre, shape)
        return jax.random.wald(key, ratio, shape, ratio.dtype) / self.dispersion


class TransGaussian(Distribution):
    """`size` times an increasing function, `backward`, of a Gaussian variable."""

    support = constraints.positive

    def __init__(
        self,
        loc: Array,
        scale: Array,
        size: Array,
        forward: Callable[[Array], Array],
        backward: Callable[[Array], Array],
    ):
        self.normal, self.size = Normal(loc, scale, validate_args=False), size
        self.forward, self.backward = forward, backward
        super().__init__(jnp.shape(loc), validate_args=False)

    def log_prob(self, value: Array) -> Array:
        latent, slope = jax.jvp(lambda z: self.forward(z / self.size), (value,), (jnp.ones_like(value),))
        return self.normal.log_prob(latent) + jnp.log(slope)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        drawn = self.backward(jnp.asarray(self.normal.sample(key, sample_shape)))
        return jnp.broadcast_to(self.size, drawn.shape) * drawn


class CompoundPoisson(Distribution):
    """Tweedie's distribution with a mean μ and the variance φμᵖ, for 1 < p < 2."""

    support = constraints.nonnegative
    pytree_data_fields = ("centre", "dispersion", "power")

    def __init__(self, centre: Array, dispersion: Array, power: Array):
        self.centre, self.dispersion, self.power = centre, dispersion, power
        super().__init__(jnp.shape(centre), validate_args=False)

    @property
    def mean(self) -> Array:
        return self.centre

    @property
    def variance(self) -> Array:
        return self.dispersion * self.centre**self.power

    def log_prob(self, value: Array) -> Array:
        """Sum the series of Dunn and Smyth (2005). The mean stays outside it, so that derivatives in that are cheap."""
        shape, safe = self._shape, jnp.where(value > 0, value, 1)
        largest = self._rate(safe)
        counts, stride = _counts(largest, jnp.sqrt(largest * (self.power - 1)), 48)
        base = (1 + shape) * jnp.log(largest) + shape * jnp.log(shape)
        terms = counts * base[..., None] - gammaln(counts + 1) - gammaln(counts * shape)
        series = jax.nn.logsumexp(terms, axis=-1) + jnp.log(stride / safe)
        return jnp.where(value > 0, series, 0) - self._rate(self.centre) * (1 + shape * value / self.centre)

    def log_tail(self, value: Array, upper: Array) -> Array:
        """Return the log of a tail's probability, by a sum over the number of amounts, away from the mean."""
        value = jnp.maximum(value, jnp.finfo(value.dtype).tiny ** 0.25)
        rate, above = self._rate(self.centre)[..., None], value > self.centre
        counts, stride = _counts(largest := self._rate(value), jnp.sqrt(largest), 96)
        ratios = jnp.log(value / self.centre)[..., None] + jnp.log(rate / counts)
        terms = counts * jnp.log(rate) - gammaln(counts + 1)
        terms += log_gamma_tail(counts * self._shape, ratios, above[..., None])
        found = jax.nn.logsumexp(terms, axis=-1) + jnp.log(stride)
        return either_tail(jnp.where(above, found, jnp.logaddexp(found, 0)) - rate[..., 0], above == upper)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        for_counts, for_amounts = jax.random.split(key)
        rate = jnp.broadcast_to(self._rate(self.centre), sample_shape + self.batch_shape)
        counts = jax.random.poisson(for_counts, rate).astype(rate.dtype)
        amounts = jax.random.gamma(for_amounts, jnp.maximum(counts, 1) * self._shape, dtype=rate.dtype)
        return jnp.where(counts > 0, amounts * jnp.broadcast_to(self.centre, rate.shape) / (rate * self._shape), 0)

    @property
    def _shape(self) -> Array:
        """The shape of the gamma distribution of one amount."""
        return (2 - self.power) / (self.power - 1)

    def _rate(self, mean: Array) -> Array:
        """Return the expected number of amounts."""
        return jnp.exp((2 - self.power) * jnp.log(mean)) / (self.dispersion * (2 - self.power))


def _counts(centre: Array, sd: Array, terms: int) -> tuple[Array, Array]:
    """Return whole numbers that span a peak, on a new last axis, and the step between them.

    A wide peak is so smooth that every few terms, times that step, give the sum of all.
    """
    centre, reach = jax.lax.stop_gradient((centre, _REACH * sd + 3))
    first = jnp.maximum(jnp.floor(centre - reach), 1)
    stride = jnp.ceil((centre + reach - first) / terms)
    return first[..., None] + stride[..., None] * np.arange(terms, dtype=np.int8)[(None,) * first.ndim], stride


class Overdispersed(NegativeBinomial2):
    """NumPyro's density uses JAX's `betaln`, which is stable in float32 but has only seven digits in float64."""

    def log_prob(self, value: Array) -> Array:
        if (rate := jnp.asarray(self.rate)).dtype != np.float64:
            return jnp.asarray(super().log_prob(value))
        shape = self.concentration
        constant = gammaln(value + shape) - gammaln(shape) - gammaln(value + 1)
        return constant - shape * jnp.log1p(1 / rate) - value * jnp.log1p(rate)


class Inflated(Distribution):
    """A count that is replaced by zero with some log odds."""

    support = constraints.nonnegative_integer
    pytree_data_fields = ("counts", "odds")

    def __init__(self, counts: Distribution, odds: Array):
        self.counts, self.odds = counts, odds
        super().__init__(counts.batch_shape, validate_args=False)

    @property
    def mean(self) -> Array:
        return jax.nn.sigmoid(-self.odds) * self.counts.mean

    @property
    def variance(self) -> Array:
        return jax.nn.sigmoid(-self.odds) * (self.counts.variance + jax.nn.sigmoid(self.odds) * self.counts.mean**2)

    def log_prob(self, value: Array) -> Array:
        """A zero that has been given part of an event, to keep a coefficient finite, is still a zero."""
        own, none = self.counts.log_prob(value), self.counts.log_prob(jnp.zeros_like(value))
        return jnp.where(value < 1, jnp.logaddexp(self.odds, none) + (own - none), own) - jax.nn.softplus(self.odds)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        for_counts, for_zeros = jax.random.split(key)
        drawn = jnp.asarray(self.counts.sample(for_counts, sample_shape))
        return jnp.where(jax.random.bernoulli(for_zeros, jax.nn.sigmoid(self.odds), drawn.shape), 0, drawn)
