"""Kriging of the process Y = x'β + φ'η + ξ, at points and over regions."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfrk.linalg.indexing import add_at
from jaxfrk.linalg.pattern import Pattern
from jaxfrk.linalg.products import matmul
from jaxfrk.linalg.solver import AbstractFactor
from jaxfrk.models.data import Data
from jaxfrk.models.design import Design, scan_rows
from jaxfrk.models.model import Model
from jaxfrk.models.plan import Plan
from jaxfrk.models.posterior import Posterior, condition
from jaxfrk.models.targets import Points, Recipe, Regions, recipe_for


class Prediction(NamedTuple):
    """The moments of Y. `coverage` is 1 within the reach of the basis, and falls to 0 beyond."""

    mean: Float[Array, " n"]
    variance: Float[Array, " n"]
    coverage: Float[Array, " n"]


def predict(
    model: Model, data: Data, where: Points | Regions, posterior: Posterior | None = None, *, universal: bool = True
) -> Prediction:
    """Return the mean and variance of the process given the data.

    Args:
        model: The parameters.
        data: The measurements.
        where: Points, or regions. Each region costs one solve.
        posterior: That of an `Estimate`. With it, points need no factorisation.
        universal: Estimate β and carry its uncertainty. Otherwise take `model.beta` as known: simple kriging.
    """
    planner = model.planner(data)
    if isinstance(where, Regions):
        return predict_regions(planner.plan, model, data, where, *condition(planner.plan, model, data), universal)
    if posterior is None:
        posterior = condition(planner.plan, model, data)[0]
    return _predict_points(planner.pattern, model, data, where, posterior, universal)


@functools.partial(jax.jit, static_argnames="universal")
def _predict_points(
    pattern: Pattern, model: Model, data: Data, points: Points, posterior: Posterior, universal: bool
) -> Prediction:
    recipe = recipe_for(model, data, points)
    coefficients = jnp.column_stack([posterior.gain, posterior.mean])
    smooth, variance = Design(model.basis, pattern, points.coords).moments(coefficients, posterior.covariance)
    variance = recipe.field**2 * variance + recipe.fine_scale
    if (areal := posterior.areal) is not None:
        variance += recipe.tied * (recipe.tied * areal.own[recipe.site] - 2 * recipe.field * areal.across[recipe.site])
    mean, loading = _mean_and_loading(recipe, smooth, posterior)
    variance = jnp.maximum(variance, 0) + recipe.beyond
    return Prediction(*_with_beta(model, posterior, mean, variance, loading, universal), recipe.coverage)


@functools.partial(jax.jit, static_argnames="universal")
def predict_regions(
    plan: Plan,
    model: Model,
    data: Data,
    regions: Regions,
    posterior: Posterior,
    factor: AbstractFactor,
    universal: bool,
) -> Prediction:
    """Predict over regions, with the results of `condition`."""
    points, count, r = regions.points, regions.count, plan.pattern.size
    recipe, weight = recipe_for(model, data, points), jnp.asarray(regions.weight)
    smooth = Design(model.basis, plan.pattern, points.coords).times(jnp.column_stack([posterior.gain, posterior.mean]))
    mean, loading = map(regions.sum, _mean_and_loading(recipe, smooth, posterior))

    def visit(total: Array, index: Array, value: Array, region: Array, weight: Array) -> tuple[Array, None]:
        return add_at(total, index * count + region[:, None], value * weight[:, None]), None

    zeros = jnp.zeros(r * count, mean.dtype)
    sums = scan_rows(model.basis, points.coords, visit, zeros, regions.region, weight * recipe.field)[0].reshape(r, -1)
    if plan.links is not None:
        tied = (
            jnp.zeros((len(data.coords), count), mean.dtype).at[recipe.site, regions.region].add(weight * recipe.tied)
        )
        sums = jnp.concatenate([sums, -plan.links.times(tied)])
    whitened = factor.forward(sums)
    variance = jnp.sum(whitened * factor.signed(whitened), axis=0) + regions.sum(weight * recipe.fine_scale)
    # Beyond the basis nothing says how fast the field varies, so there it is not allowed to average out.
    within = recipe.beyond * recipe.coverage
    local = within if points.fine_scale_weight is None else within * jnp.maximum(points.fine_scale_weight, 1)
    distant = regions.sum(jnp.sign(weight) * jnp.sqrt(jnp.maximum(recipe.beyond - within, jnp.finfo(mean.dtype).tiny)))
    variance = jnp.maximum(variance, 0) + regions.sum(weight * local) + distant**2
    coverage = regions.sum(jnp.sign(weight) * recipe.coverage) / jnp.maximum(
        regions.sum(jnp.sign(weight)), jnp.finfo(mean.dtype).tiny
    )
    return Prediction(*_with_beta(model, posterior, mean, variance, loading, universal), coverage)


def _mean_and_loading(recipe: Recipe, smooth: Float[Array, "n p+1"], posterior: Posterior) -> tuple[Array, Array]:
    """Return the mean at the best β and its derivative in β, given Φ times the gain and the mean."""
    smooth *= recipe.field[:, None]
    if (areal := posterior.areal) is not None:
        smooth -= recipe.tied[:, None] * jnp.column_stack([areal.gain, areal.mean])[recipe.site]
    return recipe.offset + matmul(recipe.trend, posterior.beta) + smooth[:, -1], recipe.trend - smooth[:, :-1]


def _with_beta(
    model: Model, posterior: Posterior, mean: Array, variance: Array, loading: Array, universal: bool
) -> tuple[Array, Array]:
    if universal:
        return mean, variance + jnp.sum(matmul(loading, posterior.beta_covariance) * loading, axis=1)
    return mean + matmul(loading, model.beta - posterior.beta), variance
