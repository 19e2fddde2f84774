"""Universal kriging and conditional simulation of the process Y = x'β + φ'η + ξ."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfrk.linalg.arrays import AnyArray
from jaxfrk.linalg.decompositions import inverse_cholesky
from jaxfrk.linalg.pattern import Pattern
from jaxfrk.linalg.products import einsum, matmul
from jaxfrk.models.data import Data
from jaxfrk.models.design import Design
from jaxfrk.models.model import Model
from jaxfrk.models.plan import Plan
from jaxfrk.models.posterior import Posterior, condition, solve
from jaxfrk.models.sites import collapse
from jaxfrk.models.sums import accumulate

_DRAWS_AT_ONCE = 32


class Points(eqx.Module):
    """Where to predict.

    Attributes:
        covariates: The design matrix of the trend, as in `Data`.
        site: For a point at a site of the data, its row of `data.coords`; larger numbers label new sites.
            Points with one label share their fine-scale variation. None if all are new and distinct.
    """

    coords: Float[AnyArray, "n d"]
    covariates: Float[AnyArray, "n p"] | None = None
    site: Int[AnyArray, " n"] | None = None


class Prediction(NamedTuple):
    """The moments of Y. `coverage` is 1 where every resolution of the basis reaches, and falls to 0 beyond."""

    mean: Float[Array, " n"]
    variance: Float[Array, " n"]
    coverage: Float[Array, " n"]


class _Recipe(NamedTuple):
    """Given the data, β and η: Y = offset + trend β + field φ'η + independent noise of this variance."""

    offset: Float[Array, " n"]
    trend: Float[Array, "n p"]
    field: Float[Array, " n"]
    variance: Float[Array, " n"]
    coverage: Float[Array, " n"]


def predict(model: Model, data: Data, points: Points, posterior: Posterior | None = None) -> Prediction:
    """Return the mean and variance of the process given the data, with the uncertainty of β carried.

    With the `posterior` of an `Estimate` nothing is factorised again.
    """
    return _predict(
        model.planner.pattern, model, data, points, condition(model, data) if posterior is None else posterior
    )


def simulate(model: Model, data: Data, points: Points, key: Array, draws: int) -> Float[Array, "draws n"]:
    """Draw the process jointly at the points, given the data."""
    return _simulate(model.planner.plan, model, data, points, key, draws)


@jax.jit
def _predict(pattern: Pattern, model: Model, data: Data, points: Points, posterior: Posterior) -> Prediction:
    recipe = _recipe(model, data, points)
    coefficients = jnp.column_stack([posterior.gain, posterior.mean])
    smooth, variance = Design(model.basis, pattern, points.coords).moments(coefficients, posterior.covariance)
    smooth *= recipe.field[:, None]
    loading = recipe.trend - smooth[:, :-1]
    from_beta = jnp.sum(matmul(loading, posterior.beta_covariance) * loading, axis=1)
    return Prediction(
        recipe.offset + matmul(recipe.trend, posterior.beta) + smooth[:, -1],
        recipe.field**2 * jnp.maximum(variance, 0) + from_beta + recipe.variance,
        recipe.coverage,
    )


@functools.partial(jax.jit, static_argnames="draws")
def _simulate(plan: Plan, model: Model, data: Data, points: Points, key: Array, draws: int) -> Array:
    sums = accumulate(model.basis, plan.pattern, model.noise, collapse(data, model.beta))
    posterior, factor, _, _ = solve(plan, model, sums)
    recipe, design = _recipe(model, data, points), Design(model.basis, plan.pattern, points.coords)
    labels = jnp.arange(len(points.coords)) if points.site is None else points.site
    root = matmul(posterior.beta_covariance, inverse_cholesky(posterior.beta_covariance).T)
    count = min(draws, _DRAWS_AT_ONCE)

    def batch(key: Array) -> Array:
        for_beta, for_field, for_sites = jax.random.split(key, 3)
        shift = matmul(root, jax.random.normal(for_beta, (len(root), count), root.dtype))
        coefficients = posterior.mean[:, None] - matmul(posterior.gain, shift) + factor.sample(for_field, count)
        fine = jax.vmap(lambda label: jax.random.normal(jax.random.fold_in(for_sites, label), (count,), root.dtype))
        return (
            recipe.offset[None]
            + einsum("np,pk->kn", recipe.trend, posterior.beta[:, None] + shift)
            + (recipe.field[:, None] * design.times(coefficients) + jnp.sqrt(recipe.variance)[:, None] * fine(labels)).T
        )

    return jax.lax.map(batch, jax.random.split(key, -(-draws // count))).reshape(-1, len(labels))[:draws]


def _recipe(model: Model, data: Data, points: Points) -> _Recipe:
    shortfall = jax.vmap(model.basis.shortfall)(jnp.asarray(points.coords))
    # Where a resolution has no functions, the variation that it stands for is still there.
    beyond = matmul(shortfall.variance, model.prior.variance())
    trend = jnp.zeros((len(beyond), 0), beyond.dtype) if points.covariates is None else jnp.asarray(points.covariates)
    if trend.shape != (len(beyond), len(model.beta)):
        raise ValueError(f"The points need covariates of shape {len(beyond), len(model.beta)}; got {trend.shape}.")
    share = offset = jnp.zeros_like(beyond)
    if points.site is not None and model.noise.log_fine_scale is not None:
        # At a site of the data, ξ takes its share of the residual there.
        sites = collapse(data, jnp.zeros_like(model.beta))
        observed, site = points.site < len(sites.coords), jnp.minimum(points.site, len(sites.coords) - 1)
        share = jnp.where(observed, model.noise.fine_scale / model.noise.variance(sites.squared_std[site]), 0)
        offset, trend = share * sites.columns[site, -1], trend - share[:, None] * sites.columns[site, :-1]
    return _Recipe(offset, trend, 1 - share, model.noise.fine_scale * (1 - share) + beyond, shortfall.coverage)
