"""The rows of Σ⁻¹ that leaving out needs, from the posterior of the coefficients."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxfrk.engines.lattices.design import Design
from jaxfrk.engines.lattices.plan import Plan
from jaxfrk.engines.lattices.sites import Sites
from jaxfrk.engines.lattices.solving import data_sums, solve
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.pattern import Pattern
from jaxfrk.models.abstract import AbstractModel
from jaxfrk.models.data import Data, trend_columns
from jaxfrk.models.left_out import Pulls
from jaxfrk.models.posterior import Posterior


@program()
def point_pulls(pattern: Pattern, model: AbstractModel, data: Data, posterior: Posterior) -> Pulls:
    """Return those of the points. Nothing cancels as their errors tend to zero."""
    sites, coefficients = Sites(model.noise, data), jnp.column_stack([posterior.gain, posterior.mean])
    smooth, variance = Design(model.basis, pattern, data.coords).moments(coefficients, posterior.covariance)
    columns, field, error = trend_columns(data, posterior.beta), sites.field, sites.error[: data.points]
    means = sites.means(columns)
    remaining, variance = means - smooth, jnp.asarray(variance)
    if (areal := posterior.areal) is not None:
        remaining += sites.fine_scale[:, None] * jnp.column_stack([areal.gain, areal.mean])
        variance += sites.fine_scale * (sites.fine_scale * areal.own - 2 * areal.across)
    at, own = sites.at_points, sites.at_points(field) / error
    pulled = (columns[: data.points] - at(means)) / error[:, None] + own[:, None] * at(remaining)
    others = 0 if sites.site is None else at(sites.precision) - 1 / error
    return Pulls(pulled, own * (1 + at(sites.fine_scale) * others - own * at(variance)), error)


@program()
def footprint_pulls(plan: Plan, model: AbstractModel, data: Data) -> Pulls:
    """Return those of the footprints, which are unknowns of the system."""
    plan = plan.for_data(data)
    assert plan.links is not None
    solution, error = solve(plan, model, data_sums(plan, model, data), data.coords), Sites(model.noise, data).error
    columns: Array = -jnp.column_stack([solution.multiplier_gain, solution.multipliers])
    return Pulls(columns, -plan.links.split(solution.inverse)[1][: len(columns)], error[data.points :])
