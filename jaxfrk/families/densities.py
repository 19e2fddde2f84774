"""The distributions that NumPyro lacks."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array
from numpyro.distributions import Distribution, Normal, constraints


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
