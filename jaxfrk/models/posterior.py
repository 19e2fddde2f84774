"""The distribution of the coefficients given the data."""

from typing import NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Float

from jaxfrk.linalg.decompositions import inverse_cholesky
from jaxfrk.linalg.products import einsum, matmul
from jaxfrk.linalg.solver import AbstractFactor
from jaxfrk.models.data import Data
from jaxfrk.models.model import Model
from jaxfrk.models.plan import Plan
from jaxfrk.models.sites import collapse
from jaxfrk.models.sums import Sums, accumulate


class Posterior(eqx.Module):
    """β ~ N(beta, beta_covariance) under a flat prior, and η | β ~ N(mean − gain (β − beta), covariance).

    `covariance` holds the entries on the pattern of the basis, which is all that a point needs.
    """

    beta: Float[Array, " p"]
    beta_covariance: Float[Array, "p p"]
    mean: Float[Array, " r"]
    gain: Float[Array, "r p"]
    covariance: Float[Array, " entries"]


class Solution(NamedTuple):
    """What one factorisation yields. `quadratic` is e'Σ_Z⁻¹e; it and the likelihood are at the best β."""

    posterior: Posterior
    factor: AbstractFactor
    log_likelihood: Float[Array, ""]
    quadratic: Float[Array, ""]


def solve(plan: Plan, model: Model, sums: Sums) -> Solution:
    """Factorise the posterior precision, and fit β by generalised least squares."""
    factor = plan.solver.factor(plan.add_prior(sums.gram, model.prior.coefficients()))
    whitened = factor.forward(sums.cross)
    square = sums.square - einsum("wa,wb->ab", whitened, whitened)
    root = inverse_cholesky(square[:-1, :-1])
    beta_covariance = matmul(root.T, root)
    shift = matmul(beta_covariance, square[:-1, -1])
    quadratic = square[-1, -1] - matmul(shift, square[:-1, -1])
    solved = factor.backward(whitened)
    gain = solved[:, :-1]
    mean = solved[:, -1] - matmul(gain, shift)
    posterior = Posterior(model.beta + shift, beta_covariance, mean, gain, factor.inverse_entries())
    return Solution(posterior, factor, sums.log_density(factor.log_det() - model.prior.log_det(), quadratic), quadratic)


def condition(model: Model, data: Data) -> Posterior:
    """Return the posterior of β and η at the model's variance parameters."""
    return _condition(model.planner.plan, model, data)


@jax.jit
def _condition(plan: Plan, model: Model, data: Data) -> Posterior:
    sums = accumulate(model.basis, plan.pattern, model.noise, collapse(data, model.beta))
    return solve(plan, model, sums).posterior
