"""Kriging at points, which needs no factorisation."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfrk.linalg.pattern import Pattern
from jaxfrk.linalg.products import matmul
from jaxfrk.models.data import Data
from jaxfrk.models.design import Design
from jaxfrk.models.model import Model
from jaxfrk.models.posterior import Posterior
from jaxfrk.models.targets import Points, Recipe, recipe_for


class Prediction(NamedTuple):
    """The moments of Y. `coverage` is 1 within the reach of the basis, and falls to 0 beyond."""

    mean: Float[Array, " n"]
    variance: Float[Array, " n"]
    coverage: Float[Array, " n"]


@functools.partial(jax.jit, static_argnames=("universal", "beyond"))
def predict_points(
    pattern: Pattern,
    model: Model,
    data: Data,
    points: Points,
    posterior: Posterior,
    universal: bool,
    beyond: bool = True,
) -> Prediction:
    """Predict at points, with or without the variance that is `beyond` the basis."""
    recipe = recipe_for(model, data, points)
    coefficients = jnp.column_stack([posterior.gain, posterior.mean])
    smooth, variance = Design(model.basis, pattern, points.coords).moments(coefficients, posterior.covariance)
    variance = recipe.field**2 * variance + recipe.fine_scale
    if (areal := posterior.areal) is not None:
        variance += recipe.tied * (recipe.tied * areal.own[recipe.site] - 2 * recipe.field * areal.across[recipe.site])
    mean, loading = mean_and_loading(recipe, smooth, posterior)
    variance = jnp.maximum(variance, 0) + beyond * recipe.beyond
    return Prediction(*with_beta(model, posterior, mean, variance, loading, universal), recipe.coverage)


def mean_and_loading(recipe: Recipe, smooth: Float[Array, "n p+1"], posterior: Posterior) -> tuple[Array, Array]:
    """Return the mean at the best β and its derivative in β, given Φ times the gain and the mean."""
    smooth *= recipe.field[:, None]
    if (areal := posterior.areal) is not None:
        smooth -= recipe.tied[:, None] * jnp.column_stack([areal.gain, areal.mean])[recipe.site]
    return recipe.offset + matmul(recipe.trend, posterior.beta) + smooth[:, -1], recipe.trend - smooth[:, :-1]


def with_beta(
    model: Model, posterior: Posterior, mean: Array, variance: Array, loading: Array, universal: bool
) -> tuple[Array, Array]:
    """Add the uncertainty of β, or else move the mean to the model's own."""
    if universal:
        return mean, variance + jnp.sum(matmul(loading, posterior.beta_covariance) * loading, axis=1)
    return mean + matmul(loading, model.beta - posterior.beta), variance
