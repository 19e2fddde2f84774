"""Conditional simulation of the process."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfrk.linalg.arrays import AnyArray
from jaxfrk.linalg.decompositions import inverse_cholesky
from jaxfrk.linalg.products import matmul
from jaxfrk.models.data import Data
from jaxfrk.models.design import Design
from jaxfrk.models.model import Model
from jaxfrk.models.plan import Plan
from jaxfrk.models.posterior import data_sums, solve
from jaxfrk.models.sites import Sites
from jaxfrk.models.targets import Points, Regions, recipe_for

_DRAWS_AT_ONCE = 32


def simulate(model: Model, data: Data, where: Points | Regions, key: Array, draws: int) -> Float[Array, "draws n"]:
    """Draw the process jointly at points or over regions, given the data."""
    return _simulate(model.planner(data).plan, model, data, where, key, draws)


@functools.partial(jax.jit, static_argnames="draws")
def _simulate(plan: Plan, model: Model, data: Data, where: Points | Regions, key: Array, draws: int) -> Array:
    points, links, r = where.points if isinstance(where, Regions) else where, plan.links, plan.pattern.size
    sums = data_sums(plan, model, data)
    posterior, factor = solve(plan, model, sums, data.coords)[:2]
    recipe, design = recipe_for(model, data, points), Design(model.basis, plan.pattern, points.coords)
    labels = len(data.coords) + jnp.arange(len(points.coords)) if points.site is None else points.site
    root = matmul(posterior.beta_covariance, inverse_cholesky(posterior.beta_covariance).T)
    count, dtype, unlinked = min(draws, _DRAWS_AT_ONCE), root.dtype, factor
    if links is not None:
        # Draws are made as if there were no footprints, and then corrected by kriging their simulated values.
        cut = eqx.tree_at(lambda sums: sums.links, sums, sums.links.at[: len(links.reach_row)].set(0))
        unlinked = plan.solver.factor(cut.system(plan, model.prior.coefficients()))

    def batch(key: Array) -> Array:
        for_beta, for_field, for_sites, for_beyond, for_errors = jax.random.split(key, 5)

        def noise(key: Array, labels: AnyArray, variance: Array) -> Array:
            normal = jax.vmap(lambda label: jax.random.normal(jax.random.fold_in(key, label), (count,), dtype))
            return jnp.sqrt(variance)[:, None] * normal(labels)

        shift = matmul(root, jax.random.normal(for_beta, (len(root), count), dtype))
        free = unlinked.sample(for_field, count)[:r]
        values = recipe.offset[:, None] + matmul(recipe.trend, posterior.beta[:, None] + shift)
        values += noise(for_sites, labels, recipe.fine_scale) + noise(for_beyond, labels, recipe.beyond)
        if links is not None and (areal := posterior.areal) is not None:
            sites, everywhere = Sites(model.noise, data), Design(model.basis, plan.pattern, data.coords)
            fine = noise(for_sites, jnp.arange(len(data.coords)), sites.field * sites.fine_scale)
            measured = links.times(sites.field[:, None] * everywhere.times(free) + fine)
            measured += noise(for_errors, jnp.arange(len(measured)), sites.error[data.points :])
            correction = factor.solve(jnp.concatenate([jnp.zeros_like(free), measured]))
            pull = areal.mean[:, None] - matmul(areal.gain, shift) - links.transpose_times(correction[r:], len(fine))
            free, values = free - correction[:r], values - recipe.tied[:, None] * pull[recipe.site]
        values += recipe.field[:, None] * design.times(posterior.mean[:, None] - matmul(posterior.gain, shift) + free)
        return (where.sum(values) if isinstance(where, Regions) else values).T

    return jnp.concatenate(jax.lax.map(batch, jax.random.split(key, -(-draws // count))))[:draws]
