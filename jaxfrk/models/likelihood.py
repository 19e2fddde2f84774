"""The Woodbury log-likelihood."""

import jax
from jaxtyping import Array, Float

from jaxfrk.linalg.solver import log_det_and_quadratic
from jaxfrk.models.data import Data
from jaxfrk.models.dynamic import Dynamic, as_series
from jaxfrk.models.kalman import dynamic_log_likelihood
from jaxfrk.models.laplace import laplace_log_likelihood
from jaxfrk.models.model import Model
from jaxfrk.models.plan import Plan
from jaxfrk.models.sites import Sites, trend_columns
from jaxfrk.models.summed import Summed
from jaxfrk.models.sums import accumulate


def log_likelihood(model: Model | Dynamic, data: Data) -> Float[Array, ""]:
    """Return the log-density of the data, with the basis coefficients integrated out.

    For a model with a family it is the Laplace approximation, which is NaN if no mode is found.

    It is pure: `jit`, `vmap`, `grad`, `jvp` and `hessian` apply, to the model and to the data. It
    computes in the precision of its inputs, and is NaN where the factorisation breaks down.
    """
    if isinstance(model, Dynamic):
        return dynamic_log_likelihood(model, as_series(data))
    return planned_log_likelihood(model.planner(data).plan, model, data)


@jax.jit
def planned_log_likelihood(plan: Plan, model: Model, data: Data) -> Float[Array, ""]:
    """Do the same with a plan at hand."""
    # Under an outer jit the plan is a constant; this keeps the compiler from folding its large gathers.
    plan = jax.lax.optimization_barrier(plan)
    if model.family is not None and not isinstance(data, Summed):
        return laplace_log_likelihood(plan, model, data)
    if isinstance(data, Summed):
        sums = data.at(model)
    else:
        sums = accumulate(model.basis, plan, data, Sites(model.noise, data), trend_columns(data, model.beta)[:, -1:])
    system = sums.system(plan, model.prior.coefficients())
    log_det, explained = log_det_and_quadratic(plan.solver, system, sums.cross[:, -1])
    return sums.log_density(log_det - plan.prior_log_det(model.prior), sums.square[-1, -1] - explained)
