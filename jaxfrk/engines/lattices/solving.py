"""Solving for the coefficients of the basis and of the trend, given the data."""

from typing import NamedTuple

from jaxtyping import Array, Float

from jaxfrk.engines.lattices.plan import Plan
from jaxfrk.engines.lattices.sites import Sites
from jaxfrk.engines.lattices.sums import Summed, Sums, accumulate
from jaxfrk.linalg.arrays import AnyArray, matmul, nonsingular
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.decompositions import inverse_cholesky
from jaxfrk.linalg.solver import AbstractFactor
from jaxfrk.linalg.static import replaced
from jaxfrk.models.abstract import AbstractModel
from jaxfrk.models.data import Data, Working, trend_columns
from jaxfrk.models.posterior import Areal, Posterior


class Solution(NamedTuple):
    """What one factorisation yields, at the best β.

    Attributes:
        inverse: The inverse of the whole system, on its pattern.
        multipliers: λ, which is −Σ_Z⁻¹e in the rows of the footprints. It moves by −`multiplier_gain` (β − beta).
        log_det: That of the whole system.
        quadratic: e'Σ_Z⁻¹e.
    """

    posterior: Posterior
    factor: AbstractFactor
    inverse: Float[Array, " all_entries"]
    multipliers: Float[Array, " m"]
    multiplier_gain: Float[Array, "m p"]
    log_det: Float[Array, ""]
    quadratic: Float[Array, ""]


def solve(plan: Plan, model: AbstractModel, sums: Sums, coords: Float[AnyArray, "sites d"] | None) -> Solution:
    """Factorise the posterior precision, and fit β by generalised least squares. Only footprints need `coords`."""
    factor = plan.solver.factor(sums.system(plan, model.prior.coefficients()))
    whitened = factor.forward(sums.cross)
    square = sums.square - factor.inner(whitened)
    root = inverse_cholesky(nonsingular(square[:-1, :-1]))
    beta_covariance = matmul(root.T, root)
    shift = matmul(beta_covariance, square[:-1, -1])
    quadratic = square[-1, -1] - matmul(shift, square[:-1, -1])
    solved, inverse, r = factor.backward(whitened), factor.inverse_entries(), plan.pattern.size
    gain = solved[:, :-1]
    mean = solved[:, -1] - matmul(gain, shift)
    areal = None
    if plan.links is not None and coords is not None:
        spread = plan.links.transpose_times(solved[r:], len(coords))
        moments = plan.links.moments(model.basis, coords, inverse)
        areal = Areal(spread[:, -1] - matmul(spread[:, :-1], shift), spread[:, :-1], *moments)
    covariance = inverse[: len(plan.pattern.rows)]
    posterior = Posterior(model.beta + shift, beta_covariance, mean[:r], gain[:r], covariance, areal)
    return Solution(posterior, factor, inverse, mean[r:], gain[r:], factor.log_det(), quadratic)


def data_sums(plan: Plan, model: AbstractModel, data: Data) -> Sums:
    """Return the sums at the model's parameters."""
    if isinstance(data, Summed):
        return data.at(model)
    sums = accumulate(model.basis, plan, data, Sites(model.noise, data), trend_columns(data, model.beta))
    return replaced(sums, square=sums.square.at[:-1, :-1].add(data.ridge)) if isinstance(data, Working) else sums


@program()
def factorise(plan: Plan, model: AbstractModel, data: Data) -> tuple[Posterior, AbstractFactor]:
    """Return the posterior of β and η at the model's variance parameters, and the factor behind it."""
    plan = plan.for_data(data)
    return solve(plan, model, data_sums(plan, model, data), data.coords)[:2]
