"""Radial shapes, as functions of u = distance / scale."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array


class Shape(NamedTuple):
    """A profile.

    Attributes:
        compact: Whether it is zero for u ≥ 1.
        aperture: A scale, in spacings of the centres, at which neighbours overlap well.
    """

    profile: Callable[[Array], Array]
    compact: bool
    aperture: float


SHAPES = {
    "bisquare": Shape(lambda u: jnp.maximum(1 - u**2, 0) ** 2, True, 1.5),
    "wendland": Shape(lambda u: jnp.maximum(1 - u, 0) ** 6 * (35 * u**2 + 18 * u + 3) / 3, True, 2.5),
    "gaussian": Shape(lambda u: jnp.exp(-(u**2) / 2), False, 0.8),
    "exponential": Shape(lambda u: jnp.exp(-u), False, 1.0),
    "matern32": Shape(lambda u: (1 + math.sqrt(3) * u) * jnp.exp(-math.sqrt(3) * u), False, 1.0),
    "thin_plate": Shape(lambda u: u**2 * jnp.log(jnp.where(u > 0, u, 1)), False, 1.0),
}


def shape_of(shape: str | Callable[[Array], Array]) -> Shape:
    """Look a shape up by name, or wrap a user's profile."""
    if callable(shape):
        return Shape(shape, False, 1.0)
    if shape not in SHAPES:
        raise ValueError(f"Unknown shape {shape!r}. Use one of {', '.join(SHAPES)}, or a function of u.")
    return SHAPES[shape]
