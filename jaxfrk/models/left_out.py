"""Each measurement given all the others, at fixed variance parameters, without a second factorisation.

With Σ the covariance of the data and e = Z − Xβ, row i has the residual (Σ⁻¹e)ᵢ / (Σ⁻¹)ᵢᵢ, of variance 1 / (Σ⁻¹)ᵢᵢ.
Here Σ⁻¹ has β integrated out, so that the trend too is estimated without the row.
"""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.pattern import Pattern
from jaxfrk.models.abstract import AbstractModel
from jaxfrk.models.data import Data
from jaxfrk.models.design import Design
from jaxfrk.models.plan import Plan
from jaxfrk.models.posterior import Posterior, data_sums, solve
from jaxfrk.models.sites import Sites, trend_columns


class Pulls(NamedTuple):
    """For each row, given β: Σ⁻¹[X, e] at the best β, the diagonal of Σ⁻¹, and the variance of its error."""

    columns: Float[Any, "n p+1"]
    diagonal: Float[Any, " n"]
    error: Float[Any, " n"]


class LeftOut(eqx.Module):
    """The mean and the variance of what each row measures, and the variance of its error.

    The first two are NaN in a row that alone determines a coefficient of the trend.
    """

    mean: np.ndarray
    variance: np.ndarray
    error: np.ndarray

    @classmethod
    def of(cls, response: Any, pulls: Pulls, beta_covariance: Any) -> Self:
        """Integrate β out, on the host."""
        (columns, diagonal, error), eps = (np.asarray(x, float) for x in pulls), np.finfo(pulls.columns.dtype).eps
        precision = diagonal - np.sum(columns[:, :-1] @ np.asarray(beta_covariance) * columns[:, :-1], axis=1)
        total = 1 / np.where(precision > eps**0.5 * np.abs(diagonal), precision, np.nan)
        return cls(np.asarray(response) - total * columns[:, -1], np.maximum(total - error, 0), error)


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
