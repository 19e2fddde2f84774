"""Kriging of the process Y = x'β + φ'η + ξ, at points and over regions."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfrk.linalg.indexing import add_at
from jaxfrk.linalg.solver import AbstractFactor
from jaxfrk.models.data import Data, Working
from jaxfrk.models.design import Design, scan_rows
from jaxfrk.models.dynamic import Dynamic, as_series
from jaxfrk.models.model import Model
from jaxfrk.models.plan import Plan
from jaxfrk.models.pointwise import Prediction, mean_and_loading, predict_points, with_beta
from jaxfrk.models.posterior import Posterior, condition
from jaxfrk.models.smoothing import kalman_smoother, predict_smoothed
from jaxfrk.models.targets import Points, Regions, recipe_for
from jaxfrk.models.working import approximate


def predict(
    model: Model | Dynamic,
    data: Data,
    where: Points | Regions,
    posterior: Posterior | None = None,
    *,
    universal: bool = True,
) -> Prediction:
    """Return the mean and variance of the process given the data. With a family they are on the link scale.

    Args:
        model: The parameters.
        data: The measurements.
        where: Points, or regions. Each region costs one solve.
        posterior: That of an `Estimate`. With it, points need no factorisation.
        universal: Estimate β and carry its uncertainty. Otherwise take `model.beta` as known: simple kriging.
    """
    if isinstance(model, Dynamic):
        return predict_smoothed(model, kalman_smoother(model, as_series(data)), where, universal)
    planner = model.planner(data)
    if model.family is not None and not isinstance(data, Working):
        posterior = posterior or approximate(planner.plan, model, data)
        data = posterior.working or data
    if isinstance(where, Regions):
        return predict_regions(planner.plan, model, data, where, *condition(planner.plan, model, data), universal)
    if posterior is None:
        posterior = condition(planner.plan, model, data)[0]
    return predict_points(planner.pattern, model, data, where, posterior, universal)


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
