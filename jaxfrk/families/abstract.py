"""What every family offers."""

import abc
import dataclasses
import functools
from types import ModuleType
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.families.links import BENT_LINKS, Link, as_link
from jaxfrk.features import Feature, Scope
from jaxfrk.linalg.natural import natural_name, to_natural
from jaxfrk.linalg.quadrature import normal_mean
from jaxfrk.linalg.static import replaced

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

_LOWEST_MEAN = 0.05  # of the average; a link that needs a floor is exact above it
_LOG_SOFTNESS = -1.5  # at the start


class Family(eqx.Module):
    """The distribution of a measurement, given the latent field. A subclass needs only `distribution`.

    Its float arrays are unconstrained parameters, which a fit estimates. One named `log_x` or `logit_x` is
    reported as x.

    Attributes:
        log_softness: The log of λ, with the soft link. `jaxfrk.fit` sets it. Without one, λ is 1 and is not estimated.
        links: The names of those that suit it; empty for any.
        counts: Whether measurements are whole numbers from zero up.
        positive: Whether the mean must be positive.
        dispersed: Whether a parameter of its own does the work of fine-scale variation.
        exact_zeros: Whether measurements that are otherwise continuous and positive may be zero.
        outliers: Whether its tails are so heavy that one row leaves its own fine-scale term with two modes.
    """

    link: Link = eqx.field(static=True, converter=as_link, kw_only=True, default="identity")
    log_softness: Float[Array, ""] | None = eqx.field(kw_only=True, default=None)
    links: ClassVar[tuple[str, ...]] = ()
    counts: ClassVar[bool] = False
    positive: ClassVar[bool] = False
    dispersed: ClassVar[bool] = True
    exact_zeros: ClassVar[bool] = False
    outliers: ClassVar[bool] = False

    @property
    def scope(self) -> Scope:
        """What it supports. It describes the error itself, and has no M-step."""
        own_error = "A row's spread follows its mean. Use `weights` for amounts, and `exposure` or `trials` for counts."
        reasons = {
            **dict.fromkeys((Feature.STD, Feature.WEIGHTS), own_error),
            Feature.AVERAGED: "A mean of rows is not of the same family. Leave `average` out.",
            Feature.EM: "EM is for Gaussian data. Leave `method` out.",
        }
        if self.counts:
            reasons[Feature.CENSORED] = "Limits are for continuous values. Use a family such as 'gamma' or 'tweedie'."
        return Scope.without(f"The family {type(self).__name__}", reasons)

    @property
    def takes_errors(self) -> bool:
        """Whether its rows may have a `std` or a weight."""
        return Feature.WEIGHTS in self.scope.features

    @property
    def by_scoring(self) -> bool:
        """Whether `scoring_weights` are not the observed ones."""
        return False

    @property
    def _softness(self) -> Array | float:
        """λ of the soft link."""
        return 1.0 if self.log_softness is None else jnp.exp(self.log_softness)

    def __check_init__(self) -> None:
        if self.links and self.link.name not in self.links:
            raise ValueError(f"{type(self).__name__} takes the links {', '.join(self.links)}, not {self.link.name}.")

    @abc.abstractmethod
    def distribution(self, mean: Array, size: Array) -> "Distribution":
        """Return a NumPyro distribution. `size` is the number of trials or the exposure, and `mean` is per unit."""

    def with_error(self, error: Any) -> Self:
        """Return the family of rows whose dispersion is multiplied by `error`, if there is one."""
        if error is not None:
            raise ValueError(f"{type(self).__name__} describes the error itself. Give the data no `std`.")
        return self

    def given(self, latent: Array, size: Array) -> "Distribution":
        """Return the distribution at a value of the field."""
        return self.distribution(self.to_mean(latent), size)

    def log_terms(self, latent: Array, size: Array, response: Array, censored: Array | None = None) -> Array:
        """Return each measurement's log-likelihood. `censored` is as in `Data`."""
        exact = self.given(latent, size).log_prob(response)
        if censored is None:
            return exact
        return jnp.where(censored == 0, exact, self.log_tail(latent, size, response, censored > 0))

    def log_tail(self, latent: Array, size: Array, value: Array, upper: Array) -> Array:
        """Return the log of the probability of at most a value, or where `upper` of more."""
        below = self.given(latent, size).cdf(value)
        return jnp.log(jnp.maximum(jnp.where(upper, 1 - below, below), jnp.finfo(latent.dtype).tiny ** 0.25))

    def scoring_weights(self, latent: Array, size: Array, censored: Array, scores: Array, observed: Array) -> Array:
        """Return what stands for the `observed` −ℓ″ in the curvature of the Laplace approximation."""
        return observed

    def averaged_at(self, latent: Array, variance: Array, response: Array) -> Array:
        """Return the centre of a row's Gaussian, over which its score and weight are averaged to fit the posterior."""
        return latent

    def to_mean(self, latent: Array) -> Array:
        """Apply the inverse link."""
        return self.link.inverse(latent, self._softness)

    def to_latent(self, mean: Array) -> Array:
        """Apply the link."""
        return self.link(mean, self._softness)

    def expectation(self, latent: Array) -> Array:
        """Return the process on the data's scale. It is monotone."""
        return self.to_mean(latent)

    def moments(self, latent: Array, size: Array) -> tuple[Array, Array]:
        """Return the mean and the variance of a measurement."""
        distribution = self.given(latent, size)
        return jnp.asarray(distribution.mean), jnp.asarray(distribution.variance)

    def cdf(self, value: np.ndarray, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Return, on the host, the probability of a measurement of at most this value."""
        value, mean, size = np.broadcast_arrays(value, mean, size)
        return np.asarray(self.distribution(jnp.asarray(mean), jnp.asarray(size)).cdf(value))

    def guess(self, response: Array, size: Array) -> Array:
        """Return a rough value of the field at each measurement."""
        average = jnp.sum(response) / jnp.sum(size)
        if self.counts:
            return self.to_latent((response + 0.5) / (size + 0.5 / average))
        rough = self.to_latent(response / size)
        return jnp.where(jnp.isfinite(rough), rough, self.to_latent(jnp.abs(average)))

    def started(self, response: np.ndarray, size: np.ndarray) -> Self:
        """Return, on the host, a copy whose constants and starting values suit these measurements."""
        if self.link.name == "soft" and self.log_softness is None:
            link = Link("soft", average=float(np.abs(response).sum() / size.sum()))
            return replaced(self, link=link, log_softness=np.asarray(_LOG_SOFTNESS))
        if self.link.floor or self.link.name not in BENT_LINKS:
            return self
        if self.link.name == "identity" and not self.positive:
            return self
        extreme = (
            2 * np.max(response / size) if self.link.name == "inverse" else _LOWEST_MEAN * response.sum() / size.sum()
        )
        return replaced(self, link=Link(self.link.name, float(self.link(jnp.abs(extreme)))))

    def spread(self) -> Self:
        """Return, for each parameter, the standard deviation of a weak penalty around its starting value."""
        spread = jax.tree.map(lambda leaf: np.full(np.shape(leaf), 3.0), self)
        # In a mild field the softness trades off against the variance, and only this keeps it near the log link.
        return spread if self.log_softness is None else replaced(spread, log_softness=np.ones(()))

    def shifts(self) -> Self:
        """Mark the parameters that move the measurements, as a trend does, and do not just scatter them."""
        return jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)), self)

    def describe(self) -> dict[str, Float[Array, ""]]:
        """Return the parameters on their natural scales, by name."""
        described: dict[str, Array] = {}
        for field in dataclasses.fields(self):
            if eqx.is_inexact_array(leaf := getattr(self, field.name)):
                name, values = natural_name(field.name), jnp.ravel(to_natural(field.name, leaf))
                described |= {name if leaf.ndim == 0 else f"{name} {k}": value for k, value in enumerate(values)}
        return described

    def process_moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Return the mean and the variance of `expectation`, for a Gaussian latent value."""
        if self.link.name == "log":
            first = self.expectation(mean + variance / 2)
            return first, first**2 * jnp.expm1(variance)
        first = normal_mean(self.expectation, mean, variance)
        return first, normal_mean(lambda latent: (self.expectation(latent) - first[None]) ** 2, mean, variance)


@functools.cache
def distributions() -> ModuleType:
    """Import NumPyro's distributions, which takes time that a Gaussian model need not spend."""
    import numpyro.distributions

    return numpyro.distributions
