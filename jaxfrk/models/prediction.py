"""Kriging of the process Y = x'β + φ'η + ξ, at points and over regions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfrk.basis.abstract import Shortfall
from jaxfrk.linalg.arrays import AnyArray, add_at, matmul
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.pattern import Pattern
from jaxfrk.linalg.solver import AbstractFactor
from jaxfrk.models.abstract import AbstractModel
from jaxfrk.models.data import Data
from jaxfrk.models.design import Design, scan_rows
from jaxfrk.models.plan import Plan
from jaxfrk.models.posterior import Posterior
from jaxfrk.models.sites import Sites, trend_columns
from jaxfrk.models.targets import Points, Prediction, Regions, Scale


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
    trend = jnp.zeros((len(beyond), 0), beyond.dtype) if points.covariates is None else jnp.asarray(points.covariates)
    if trend.shape != (len(beyond), len(model.beta)):
        raise ValueError(f"The points need covariates of shape {len(beyond), len(model.beta)}; got {trend.shape}.")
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


def missed_variance(model: AbstractModel, shortfall: Shortfall) -> Float[Array, " n"]:
    """Return the variation that a resolution stands for where it has no functions."""
    variances = model.prior.variance()
    shares = _shares(model.basis.sizes, model.prior.sizes).astype(variances.dtype)
    missed = jnp.where(shortfall.variance > 16 * jnp.finfo(variances.dtype).eps, shortfall.variance, 0)  # not rounding
    return matmul(missed, matmul(shares, variances))


def on_scale(model: AbstractModel, where: Points | Regions, values: Float[Array, "n ..."], scale: Scale) -> Array:
    """Sum latent values over any regions: as they are, as means, or to the latent value of a measurement."""
    total = where.sum if isinstance(where, Regions) else lambda values: values
    if (family := model.family) is None or scale == "latent":
        return total(values)
    return total(family.expectation(values)) if scale == "mean" else family.to_latent(total(family.to_mean(values)))


def labelled_noise(key: Array, labels: Int[AnyArray, " n"], variance: Float[AnyArray, " n"], count: int) -> Array:
    """Draw n × count normal values, of which those with one label are alike."""
    normal = jax.vmap(lambda label: jax.random.normal(jax.random.fold_in(key, label), (count,), variance.dtype))
    zeros = jnp.zeros((len(labels), count), variance.dtype)
    return jnp.sqrt(variance)[:, None] * jax.lax.cond(jnp.any(variance > 0), normal, lambda _: zeros, labels)


def _shares(basis: tuple[int, ...], prior: tuple[int, ...]) -> np.ndarray:
    """Return the fraction of each resolution of the basis that lies in each block of the prior."""
    a, b = np.cumsum((0, *basis))[:, None], np.cumsum((0, *prior))[None]
    return np.maximum(np.minimum(a[1:], b[:, 1:]) - np.maximum(a[:-1], b[:, :-1]), 0) / np.diff(a, axis=0)


@program("universal", "beyond")
def predict_points(
    pattern: Pattern,
    model: AbstractModel,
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
    model: AbstractModel, posterior: Posterior, mean: Array, variance: Array, loading: Array, universal: bool
) -> tuple[Array, Array]:
    """Add the uncertainty of β, or else move the mean to the model's own."""
    if universal:
        return mean, variance + jnp.sum(matmul(loading, posterior.beta_covariance) * loading, axis=1)
    return mean + matmul(loading, model.beta - posterior.beta), variance


@program("universal")
def predict_regions(
    plan: Plan,
    model: AbstractModel,
    data: Data,
    regions: Regions,
    posterior: Posterior,
    factor: AbstractFactor,
    universal: bool,
) -> Prediction:
    """Predict over regions, with the results of `condition`."""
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
    coverage = regions.sum(jnp.sign(weight) * recipe.coverage) / jnp.maximum(
        regions.sum(jnp.sign(weight)), jnp.finfo(mean.dtype).tiny
    )
    return Prediction(*with_beta(model, posterior, mean, variance, loading, universal), coverage)
