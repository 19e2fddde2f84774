"""The log-likelihood of a model with a basis, by Woodbury's identity."""

import jax
from jaxtyping import Array, Float

from jaxfrk.engines.lattices.laplace import laplace_log_likelihood
from jaxfrk.engines.lattices.plan import Plan
from jaxfrk.engines.lattices.sites import Sites
from jaxfrk.engines.lattices.sums import Summed, accumulate
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.solver import log_det_and_quadratic
from jaxfrk.models.abstract import AbstractModel
from jaxfrk.models.data import Data, trend_columns


@program()
def planned_log_likelihood(plan: Plan, model: AbstractModel, data: Data) -> Float[Array, ""]:
    """Return the log-density of the data, with the coefficients of the basis integrated out."""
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
