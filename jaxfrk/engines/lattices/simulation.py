"""Conditional simulation of the process."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfrk.engines.lattices.design import Design
from jaxfrk.engines.lattices.plan import Plan
from jaxfrk.engines.lattices.prediction import recipe_for
from jaxfrk.engines.lattices.sites import Sites
from jaxfrk.engines.lattices.solving import data_sums, solve
from jaxfrk.linalg.arrays import matmul
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.decompositions import inverse_cholesky
from jaxfrk.models.abstract import AbstractModel
from jaxfrk.models.data import Data
from jaxfrk.models.draws import DRAWS_AT_ONCE, labelled_noise, on_scale
from jaxfrk.models.targets import Points, Regions, Scale


@program("draws", "scale", "universal")
def draw(
    plan: Plan,
    model: AbstractModel,
    data: Data,
    where: Points | Regions,
    key: Array,
    draws: int,
    scale: Scale,
    universal: bool,
) -> Float[Array, "draws n"]:
    """Draw the process given Gaussian data, with β drawn too if it is `universal`."""
    count = min(draws, DRAWS_AT_ONCE)
    batch = sampler(plan, model, data, where.points if isinstance(where, Regions) else where, count, universal)
    keys = jax.random.split(key, -(-draws // count))
    return jnp.concatenate(jax.lax.map(lambda key: on_scale(model.family, where, batch(key)[0], scale).T, keys))[:draws]


def sampler(
    plan: Plan, model: AbstractModel, data: Data, points: Points, count: int, universal: bool
) -> Callable[[Array], tuple[Float[Array, "n count"], Float[Array, "r count"]]]:
    """Factorise, and return a function from a key to draws of the process and of η."""
    plan = plan.for_data(data)
    links, r, sums = plan.links, plan.pattern.size, data_sums(plan, model, data)
    posterior, factor = solve(plan, model, sums, data.coords)[:2]
    recipe, design = recipe_for(model, data, points), Design(model.basis, plan.pattern, points.coords)
    labels = len(data.coords) + jnp.arange(len(points.coords)) if points.site is None else points.site
    root, unlinked = matmul(posterior.beta_covariance, inverse_cholesky(posterior.beta_covariance).T), factor
    if links is not None:
        # Draws are made as if there were no footprints, and then corrected by kriging their simulated values.
        cut = eqx.tree_at(lambda sums: sums.links, sums, sums.links.at[: len(links.reach_row)].set(0))
        unlinked = plan.solver.factor(cut.system(plan, model.prior.coefficients()))

    def batch(key: Array) -> tuple[Array, Array]:
        for_beta, for_field, for_sites, for_beyond, for_errors = jax.random.split(key, 5)
        noise = functools.partial(labelled_noise, count=count)
        shift = matmul(root, jax.random.normal(for_beta, (len(root), count), root.dtype))
        if not universal:
            shift = jnp.broadcast_to((model.beta - posterior.beta)[:, None], shift.shape)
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
        coefficients = posterior.mean[:, None] - matmul(posterior.gain, shift) + free
        return values + recipe.field[:, None] * design.times(coefficients), coefficients

    return batch
