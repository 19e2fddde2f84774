"""Kriging of the process Y = x'β + φ'η + ξ, at points and over regions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfrk.engines.lattices.design import Design, scan_rows
from jaxfrk.engines.lattices.plan import Plan
from jaxfrk.engines.lattices.sites import Sites
from jaxfrk.linalg.arrays import add_at, matmul
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.pattern import Pattern
from jaxfrk.linalg.solver import AbstractFactor
from jaxfrk.models.abstract import AbstractModel
from jaxfrk.models.data import Data, trend_columns
from jaxfrk.models.posterior import Posterior
from jaxfrk.models.shortfall import missed_variance
from jaxfrk.models.targets import Moments, Points, Regions


class Recipe(NamedTuple):
    """Given β, η and the point data: Y = offset + trend β + field φ'η + noise of variance `fine_scale` + `beyond`.

    Attributes:
        site: The point's site in the data, or any one if it has none.
        tied: `fine_scale` where the point is at a site of the data, and zero elsewhere.
        beyond: The variance of the field that the basis misses.
    """

    offset: Float[Array, " n"]
    trend: Float[Array, "n p"]
    field: Float[Array, " n"]
    fine_scale: Float[Array, " n"]
    site: Int[Array, " n"]
    tied: Float[Array, " n"]
    beyond: Float[Array, " n"]
    coverage: Float[Array, " n"]


def recipe_for(model: AbstractModel, data: Data, points: Points) -> Recipe:
    """Say how the process at each point depends on the coefficients."""
    shortfall = jax.vmap(model.basis.shortfall)(jnp.asarray(points.coords))
    beyond = missed_variance(model, shortfall)
    trend = jnp.asarray(points.design(len(model.beta)))
    zeros, ones = jnp.zeros_like(beyond), jnp.ones_like(beyond)
    fine_scale = model.noise.fine_scale * (
        ones if points.fine_scale_weight is None else jnp.asarray(points.fine_scale_weight)
    )
    if points.site is None or model.noise.log_fine_scale is None:
        return Recipe(zeros, trend, ones, fine_scale, zeros.astype(jnp.int32), zeros, beyond, shortfall.coverage)
    # At a site of the data, ξ takes its share of the residual there.
    sites = Sites(model.noise, data)
    observed, site = points.site < len(data.coords), jnp.minimum(points.site, len(data.coords) - 1)
    shared = jnp.where(observed, sites.share[site], 0)[:, None] * sites.means(trend_columns(data, 0 * model.beta))[site]
    field = jnp.where(observed, sites.field[site], 1)
    tied = jnp.where(observed, field * sites.fine_scale[site], 0)
    fine_scale = jnp.where(observed, tied, fine_scale)
    return Recipe(shared[:, -1], trend - shared[:, :-1], field, fine_scale, site, tied, beyond, shortfall.coverage)


@program("beyond")
def predict_points(
    pattern: Pattern,
    model: AbstractModel,
    data: Data,
    points: Points,
    posterior: Posterior,
    beyond: bool = True,
) -> Moments:
    """Predict at points, with or without the variance that is `beyond` the basis."""
    recipe = recipe_for(model, data, points)
    coefficients = jnp.column_stack([posterior.gain, posterior.mean])
    smooth, variance = Design(model.basis, pattern, points.coords).moments(coefficients, posterior.covariance)
    variance = recipe.field**2 * variance + recipe.fine_scale
    if (areal := posterior.areal) is not None:
        variance += recipe.tied * (recipe.tied * areal.own[recipe.site] - 2 * recipe.field * areal.across[recipe.site])
    mean, loading = mean_and_loading(recipe, smooth, posterior)
    variance = jnp.maximum(variance, 0) + beyond * recipe.beyond
    return Moments(mean, variance, loading, recipe.coverage)


def mean_and_loading(recipe: Recipe, smooth: Float[Array, "n p+1"], posterior: Posterior) -> tuple[Array, Array]:
    """Return the mean at the best β and its derivative in β, given Φ times the gain and the mean."""
    smooth *= recipe.field[:, None]
    if (areal := posterior.areal) is not None:
        smooth -= recipe.tied[:, None] * jnp.column_stack([areal.gain, areal.mean])[recipe.site]
    return recipe.offset + matmul(recipe.trend, posterior.beta) + smooth[:, -1], recipe.trend - smooth[:, :-1]


@program()
def predict_regions(
    plan: Plan,
    model: AbstractModel,
    data: Data,
    regions: Regions,
    posterior: Posterior,
    factor: AbstractFactor,
) -> Moments:
    """Predict over regions, with the results of `factorise`."""
    plan = plan.for_data(data)
    points, count, r = regions.points, regions.count, plan.pattern.size
    recipe, weight = recipe_for(model, data, points), jnp.asarray(regions.weight)
    smooth = Design(model.basis, plan.pattern, points.coords).times(jnp.column_stack([posterior.gain, posterior.mean]))
    mean, loading = map(regions.sum, mean_and_loading(recipe, smooth, posterior))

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
    return Moments(mean, variance, loading, regions.share_covered(recipe.coverage))
