"""The EM algorithm, and for an unstructured prior that of Cressie and Johannesson (2008).

There K has too many parameters for a curvature matrix, but its M-step is closed-form. There is no penalty, and β
and the noise maximise the expectation of log p(Z | η), with ξ integrated out.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from jaxfrk.engines.lattices.design import Design
from jaxfrk.engines.lattices.model import Model
from jaxfrk.engines.lattices.plan import Plan
from jaxfrk.engines.lattices.sites import Sites
from jaxfrk.engines.lattices.solving import data_sums, solve
from jaxfrk.engines.lattices.sums import Summed, areal_columns, areal_noise
from jaxfrk.features import Feature, Features, Scope
from jaxfrk.inference.ascent import ascend, newton_step
from jaxfrk.inference.loop import AbstractMethod, Estimate, Slope, Status
from jaxfrk.inference.objective import LIMIT, AbstractObjective, Evaluation
from jaxfrk.linalg.arrays import matmul
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.decompositions import inverse_cholesky
from jaxfrk.linalg.pattern import Pairs
from jaxfrk.linalg.sharding import while_loop
from jaxfrk.linalg.solver import AbstractSolver
from jaxfrk.models.abstract import AbstractModel
from jaxfrk.models.data import Data, trend_columns
from jaxfrk.models.posterior import Posterior
from jaxfrk.priors.unstructured import Unstructured

_NOISE_STEPS = 40  # within one M-step


class EM(AbstractMethod):
    """Expectation-maximisation, with β set to its generalised least-squares value in every E-step.

    With an `Unstructured` prior the steps are closed-form instead.

    Attributes:
        accelerate: Extrapolate each step by Louis's method, and fall back towards the plain step where
            that does not improve the likelihood. Plain steps crawl when most coefficients see little data.
    """

    accelerate: bool = eqx.field(static=True, default=True)
    tolerance: float = eqx.field(static=True, default=0.01)
    max_steps: int = eqx.field(static=True, default=500)
    scope: ClassVar[Scope] = Scope.all_but("EM", Feature.WARP, remedy="A warp has no M-step. Leave `method` out.")
    needs: ClassVar[Features] = frozenset({Feature.EM})

    def own_loop(self, model: AbstractModel) -> Callable[[Any, Data], Estimate] | None:
        return self._in_closed_form if model.closed_form_em else None

    def _in_closed_form(self, model: Model, data: Data) -> Estimate:
        if data.mask is not None or isinstance(data, Summed):
            raise ValueError("EM with an unstructured prior takes neither masked nor summed data. Use MLE.")
        return _as_estimate(textbook_em(self, model.plan(data), model.planner(data).overlap_solver, model, data))

    def remember(self, x: Float[Array, " k"]) -> None:
        return None

    def propose(
        self, objective: AbstractObjective, x: Float[Array, " k"], here: Evaluation, slope: Slope, memory: None
    ) -> tuple[Float[Array, " k"], Float[Array, " k"], None]:
        step = objective.maximised(x, here) - x
        if not self.accelerate:
            return step, step, None
        # The plain step is short by the ratio of the observed to the complete-data information. The latter
        # times the step is the gradient, by Fisher's identity, and that has none of the M-step's own error.
        return step, newton_step(slope.curvature, slope.gradient), None


class _Progress(NamedTuple):
    """A model, and what the E-step found at it."""

    model: Model
    posterior: Posterior
    log_likelihood: Float[Array, ""]
    steps: Int[Array, ""]
    status: Int[Array, ""]


@program()
def textbook_em(
    method: AbstractMethod, plan: Plan, overlaps: AbstractSolver | None, start: Model, data: Data
) -> _Progress:
    """Take EM steps until one changes the log-likelihood by less than the method's tolerance."""
    tolerance = method.tolerance * (1 + len(data.response) / 10_000)

    def advance(carry: tuple[_Progress, Model]) -> tuple[_Progress, Model]:
        last, model = carry
        sums = data_sums(plan, model, data)
        solution = solve(plan, model, sums, data.coords)
        posterior, shift = solution.posterior, model.beta - solution.posterior.beta
        quadratic = solution.quadratic + jnp.sum(matmul(inverse_cholesky(posterior.beta_covariance), shift) ** 2)
        value = sums.log_density(solution.log_det - plan.prior_log_det(model.prior), quadratic)
        status = jnp.select(
            [
                ~jnp.isfinite(value),
                jnp.abs(value - last.log_likelihood) < tolerance,
                last.steps + 1 >= method.max_steps,
            ],
            [Status.NOT_FINITE.value, Status.CONVERGED.value, Status.MAX_STEPS.value],
        ).astype(last.status.dtype)
        terms = plan.prior.terms
        covariance = Pairs(terms.rows, terms.columns, model.prior.size).matrix(solution.inverse[plan.prior.slots])
        mean = posterior.mean - matmul(posterior.gain, shift)
        following = _maximise(plan, overlaps, start, model, data, mean, posterior.covariance, covariance)
        return _Progress(model, posterior, value, last.steps + 1, status), following

    def first_posterior(model: Model) -> Posterior:
        return solve(plan, model, data_sums(plan, model, data), data.coords).posterior

    blank = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(first_posterior, start))
    count = jnp.zeros((), jnp.int32)
    before = _Progress(start, blank, jnp.full((), -jnp.inf, blank.mean.dtype), count - 1, count)
    return while_loop(lambda carry: carry[0].status == Status.RUNNING.value, advance, (before, start))[0]


def _maximise(
    plan: Plan,
    overlaps: AbstractSolver | None,
    start: Model,
    model: Model,
    data: Data,
    mean: Float[Array, " r"],
    entries: Float[Array, " entries"],
    covariance: Float[Array, "r r"],
) -> Model:
    """Take the M-step, given the moments of η. `entries` is the covariance on the pattern of the basis."""
    smooth, uncertainty = Design(model.basis, plan.pattern, data.coords).moments(mean[:, None], entries)
    fitted = Sites(model.noise, data).at_points(smooth)
    if plan.links is not None:
        fitted = jnp.concatenate([fitted, plan.links.times(smooth)])
        root = matmul(covariance, inverse_cholesky(covariance).T)
    columns = trend_columns(data, model.beta).at[:, -1].add(-fitted[:, 0])
    origin, rebuild = ravel_pytree(start.noise)

    def profile(x: Array) -> tuple[Array, Array]:
        sites = Sites(rebuild(origin + x), data)
        means = sites.means(columns)
        square, cost = sites.square(columns, means), sites.log_det() + matmul(sites.weight, uncertainty)
        if (links := plan.links) is not None and overlaps is not None:
            factor = overlaps.factor(areal_noise(links, sites))
            design = jnp.zeros((links.overlaps.size, len(mean)), mean.dtype)
            design = design.at[links.reach_row, links.reach.columns].set(
                links.design(model.basis, data.coords, sites.field)
            )
            square += factor.inner(factor.forward(areal_columns(links, sites, columns, means)))
            cost += factor.log_det() + jnp.sum(factor.forward(matmul(design, root)) ** 2)
        whitening = inverse_cholesky(square[:-1, :-1])
        explained = matmul(whitening, square[:-1, -1])
        return -(cost + square[-1, -1] - jnp.sum(explained**2)) / 2, matmul(explained, whitening)

    x = ravel_pytree(model.noise)[0] - origin
    if len(x):
        bound = LIMIT * ravel_pytree(start.noise.spread())[0].astype(x.dtype)
        x = ascend(lambda x: profile(x)[0], x, bound, _NOISE_STEPS)
    assert isinstance(model.prior, Unstructured)
    prior = Unstructured(covariance + jnp.outer(mean, mean), model.prior.ridge)
    model = eqx.tree_at(lambda model: (model.prior, model.beta), model, (prior, model.beta + profile(x)[1]))
    return eqx.tree_at(lambda model: model.noise, model, rebuild(origin + x))


@program()
def _as_estimate(last: _Progress) -> Estimate:
    described = last.model.describe()
    values = jnp.stack(list(described.values()))
    errors, unnamed = jnp.full_like(values, jnp.nan), jnp.asarray(last.model.prior.unnamed, values.dtype)
    return Estimate(**last._asdict(), names=tuple(described), values=values, errors=errors, unnamed=unnamed)
