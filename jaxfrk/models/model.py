"""The spatial random-effects model, and its Woodbury log-likelihood."""

from typing import Any, Literal

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.families.abstract import Family
from jaxfrk.linalg.arrays import namespace
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.solver import log_det_and_quadratic
from jaxfrk.models.abstract import AbstractModel, Expected
from jaxfrk.models.data import Data, Working
from jaxfrk.models.laplace import laplace_log_likelihood
from jaxfrk.models.local import LocalScale
from jaxfrk.models.noise import Noise
from jaxfrk.models.plan import Plan, Planner
from jaxfrk.models.posterior import Posterior, condition
from jaxfrk.models.prediction import predict_points, predict_regions
from jaxfrk.models.simulation import draw
from jaxfrk.models.sites import Sites, trend_columns
from jaxfrk.models.sums import Summed, accumulate
from jaxfrk.models.targets import Points, Prediction, Regions, Scale
from jaxfrk.models.working import approximate
from jaxfrk.priors.abstract import AbstractPrior
from jaxfrk.priors.blocks import Blocks
from jaxfrk.priors.serial import Serial


class Model(AbstractModel):
    """Z(s) = x(s)'β + φ(s)'η + ξ(s) + ε, with φ from `basis`, η from `prior`, and ξ and ε from `noise`.

    With a `family` there is no ε: the rest is the link of the measurement's mean.
    """

    basis: AbstractBasis
    prior: AbstractPrior
    noise: Noise
    beta: Float[Array, " p"]
    family: Family | None
    solver: str = eqx.field(static=True)
    local: LocalScale | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        basis: AbstractBasis,
        prior: AbstractPrior,
        noise: Noise,
        beta: ArrayLike | None = None,
        *,
        family: Family | None = None,
        solver: Literal["auto", "dense", "sparse"] = "auto",
    ):
        """Assemble a model. `beta` has one value per covariate; `solver` affects the cost alone."""
        self.basis, self.prior, self.noise, self.family = basis, prior, noise, family
        xp = namespace(beta)
        self.beta = xp.atleast_1d(xp.asarray(() if beta is None else beta)) * 1.0
        self.solver = Planner(basis, prior, solver).solver

    def planner(self, data: Data | None = None) -> Planner:
        """Return the way to the index tables for this basis, prior and solver, and for the data's footprints."""
        return Planner(self.basis, self.prior, self.solver, None if data is None else data.footprints)

    @property
    def form(self) -> str:
        first = self.prior.priors[0] if isinstance(self.prior, Blocks) else None
        return f"a field for each period ({first.kind})" if isinstance(first, Serial) else super().form

    @property
    def closed_form_em(self) -> bool:
        return self.family is None and self.prior.free_form

    def plan(self, data: Data | None = None) -> Plan:
        return self.planner(data).plan

    def describe(self) -> dict[str, Float[Array, ""]]:
        own = {} if self.family is None else self.family.describe()
        return own | self.noise.describe() | by_resolution(self.prior)

    def shapes(self, data: Data, posterior: Posterior) -> Expected:
        r, p, entries = self.basis.size, len(self.beta), self.planner().pattern.rows.shape
        sums = [(data.sums.gram, entries), (data.sums.cross, (r, p + 1))] if isinstance(data, Summed) else []
        return [(posterior.gain, (r, p)), (posterior.covariance, entries), *sums]

    def _log_likelihood(self, data: Data) -> Float[Array, ""]:
        return planned_log_likelihood(self.plan(data), self, data)

    def _predict(self, data: Data, where: Points | Regions, posterior: Any, universal: bool) -> Prediction:
        planner = self.planner(data)
        if self.family is not None and not isinstance(data, Working):
            posterior = posterior or approximate(planner.plan, self, data)
            data = posterior.working or data
        if isinstance(where, Regions):
            return predict_regions(planner.plan, self, data, where, *condition(planner.plan, self, data), universal)
        if posterior is None:
            posterior = condition(planner.plan, self, data)[0]
        return predict_points(planner.pattern, self, data, where, posterior, universal)

    def _simulate(self, data: Data, where: Points | Regions, key: Array, draws: int, scale: Scale) -> Array:
        if self.family is not None and not isinstance(data, Working):
            data = approximate(self.plan(data), self, data).working or data
        return draw(self.plan(data), self, data, where, key, draws, scale, True)


def by_resolution(prior: AbstractPrior) -> dict[str, Float[Array, ""]]:
    """Name the parameters of a prior."""
    levels = enumerate(prior.describe(), 1)
    return {f"resolution {level}: {name}": value for level, parameters in levels for name, value in parameters.items()}


@program()
def planned_log_likelihood(plan: Plan, model: Model, data: Data) -> Float[Array, ""]:
    """Do what `log_likelihood` does, with a plan at hand."""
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
