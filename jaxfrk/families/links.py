"""From unconstrained values to natural ones: links for the mean, and for a parameter the prefix of its name."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array


class _Pair(NamedTuple):
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]


def largest_log(like: Array) -> float:
    """Return the log of the largest mean. Third derivatives of a log-density hold its cube."""
    return math.log(jnp.finfo(like.dtype).max) / 4.5


def _exp(latent: Array) -> Array:
    return jnp.exp(jnp.clip(latent, -largest_log(latent), largest_log(latent)))


_PAIRS = {
    "identity": _Pair(lambda mean: mean, lambda latent: latent),
    "log": _Pair(jnp.log, _exp),
    "soft": _Pair(jnp.log, _exp),
    "sqrt": _Pair(jnp.sqrt, jnp.square),
    "inverse": _Pair(jnp.reciprocal, jnp.reciprocal),
    "logit": _Pair(special.logit, jax.nn.sigmoid),
    "probit": _Pair(special.ndtri, special.ndtr),
    "cloglog": _Pair(lambda mean: jnp.log(-jnp.log1p(-mean)), lambda latent: -jnp.expm1(-_exp(latent))),
}
PROBABILITY_LINKS = "logit", "probit", "cloglog"
BENT_LINKS = "sqrt", "identity", "inverse"
POSITIVE_LINKS = "log", *BENT_LINKS, "soft"
_NEWTON_STEPS = 8


@dataclasses.dataclass(frozen=True)
class Link:
    """A link function g, by name.

    Attributes:
        floor: A Gaussian field takes every value, but the identity, square-root and inverse links give a positive
            mean only for positive ones. Below this value, if it is not zero, the field is bent to stay positive.
        average: The soft link is the log link for means well below this. Above it the mean grows as a power of the
            field, whose exponent is one over the `softness`.
    """

    name: str
    floor: float = 0.0
    average: float = 1.0

    def __post_init__(self) -> None:
        if self.name not in _PAIRS:
            raise ValueError(f"Unknown link {self.name!r}. Use one of {', '.join(_PAIRS)}.")

    def __call__(self, mean: Array, softness: Array | float = 1.0) -> Array:
        """Return g(mean)."""
        if self.name in PROBABILITY_LINKS:
            precision = jnp.finfo(mean.dtype)
            mean = jnp.clip(mean, precision.tiny**0.2, 1 - precision.eps)
        latent = _PAIRS[self.name].forward(mean)
        if self.name == "soft":
            return unsoftened(latent - math.log(self.average), softness) + math.log(self.average)
        return unbent(latent, self.floor) if self.floor else latent

    def inverse(self, latent: Array, softness: Array | float = 1.0) -> Array:
        """Return the mean."""
        if self.name == "soft":
            latent = softened(latent - math.log(self.average), softness) + math.log(self.average)
        return _PAIRS[self.name].inverse(bent(latent, self.floor) if self.floor else latent)

    def log_odds(self, latent: Array) -> Array:
        """Return the logit of a probability, without rounding it to 0 or 1 first."""
        if self.name == "probit":
            return special.log_ndtr(latent, 5) - special.log_ndtr(-latent, 5)
        return _exp(latent) + jnp.log(self.inverse(latent)) if self.name == "cloglog" else latent


def as_link(link: "Link | str") -> Link:
    """Accept a name."""
    return Link(link) if isinstance(link, str) else link


def softened(x: Array, softness: Array | float) -> Array:
    """Return x where it is well below zero, and above zero what grows only as its log over the softness."""
    return jnp.log1p(softness * jax.nn.softplus(x)) / softness - jax.nn.softplus(-x)


def unsoftened(y: Array, softness: Array | float) -> Array:
    """Undo `softened`. That is concave and never above x, so Newton's steps rise to the answer from any lower start."""

    def step(_: Array, x: Array) -> Array:
        value, slope = jax.jvp(lambda x: softened(x, softness), (x,), (jnp.ones_like(x),))
        return x + (finite - value) / slope

    finite = jnp.minimum(jnp.where(jnp.isfinite(y), y, 0), largest_log(y) / softness)
    start = jnp.where(finite > 0, jnp.expm1(softness * jnp.maximum(finite, 0)) / softness - 1, finite)
    return jnp.where(jnp.isfinite(y), jax.lax.fori_loop(0, _NEWTON_STEPS, step, start), y)


def bent(x: Array, floor: float) -> Array:
    """Return x above the floor, and below it a positive continuation with two continuous derivatives."""
    below = jnp.where(x < floor, 1 - x / floor, 0)
    return jnp.where(x < floor, floor / (1 + below + below**2), x)


def unbent(x: Array, floor: float) -> Array:
    """Undo `bent`."""
    ratio = floor / jnp.where(x < floor, x, floor)
    return jnp.where(x < floor, floor * (1.5 - jnp.sqrt(ratio - 0.75)), x)
