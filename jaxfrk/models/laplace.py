"""The Laplace approximation of the likelihood, as a function that JAX can differentiate."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfrk.linalg.solver import log_det_and_quadratic
from jaxfrk.models.curvature import Latent
from jaxfrk.models.data import Data
from jaxfrk.models.mode import Joint, find_mode
from jaxfrk.models.model import Model
from jaxfrk.models.plan import Plan


def laplace_log_likelihood(plan: Plan, model: Model, data: Data) -> Float[Array, ""]:
    """Return log p(Z, û) − log|H| / 2, where the mode û moves with the inputs by the implicit function theorem."""
    joint = Joint(plan, model, data)
    fixed = jax.lax.stop_gradient(joint)
    mode = find_mode(fixed, fixed.origin(), float(jnp.finfo(joint.coefficients.dtype).eps) ** 0.6)

    def solve(_: Callable[[Latent], Latent], b: Latent) -> Latent:
        return jax.tree.map(jnp.negative, fixed.solve(mode.field, mode.curvature, mode.factor, 0 * mode.smooth, b)[0])

    def solve_tangent(hessian: Callable[[Latent], Latent], b: Latent) -> Latent:
        return jax.lax.custom_linear_solve(hessian, b, solve, symmetric=True)

    found = jax.tree.map(lambda x, step: x + step + 0 * mode.decrement, mode.latent, mode.step)
    latent = jax.lax.custom_root(jax.grad(joint), found, lambda _, latent: latent, solve_tangent)
    curvature = joint.curvature(joint.field(latent))
    system = joint.system(curvature)
    log_det = log_det_and_quadratic(plan.solver, system, jnp.zeros(plan.solver.pattern.size, system.dtype))[0]
    return joint(latent) + (plan.prior_log_det(model.prior) - log_det - curvature.eliminated()) / 2
