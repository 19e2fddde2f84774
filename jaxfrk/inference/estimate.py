"""Fit a model's parameters: as one pure function, or in stages that report progress."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from jaxfrk.inference.checkpoints import Checkpoint
from jaxfrk.inference.compiling import make_room, outermost_jit
from jaxfrk.inference.dynamic import DynamicObjective
from jaxfrk.inference.em import EM
from jaxfrk.inference.laplace import LaplaceObjective
from jaxfrk.inference.loop import AbstractMethod, State, Status, iterate
from jaxfrk.inference.mle import CORRECTED_SCORING, MLE
from jaxfrk.inference.objective import AbstractObjective, AbstractPlannedObjective, Objective
from jaxfrk.inference.textbook import Outcome, textbook_em
from jaxfrk.linalg.arrays import AnyArray
from jaxfrk.linalg.decompositions import eigh, inverse_cholesky
from jaxfrk.linalg.products import matmul
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data
from jaxfrk.models.dynamic import Dynamic, Series, as_series
from jaxfrk.models.model import Model
from jaxfrk.models.plan import Plan
from jaxfrk.models.summed import Summed
from jaxfrk.models.working import refine
from jaxfrk.priors.abstract import AbstractPrior
from jaxfrk.priors.unstructured import Unstructured

# Every pause costs a fresh allocation of the solver's workspace, so pauses come some seconds apart.
_FUNCTION_STEPS_PER_REPORT = 300_000
MOST_PARAMETERS = 2100  # of a prior, for a curvature matrix: an unstructured one on 64 functions


class Estimate(eqx.Module):
    """The result of a fit. Check `status` against `Status.CONVERGED` before using it.

    Attributes:
        model: The model at the fitted parameters.
        posterior: A `Posterior`, or for a dynamic model the result of its filter.
        log_likelihood: Its log-likelihood, without the penalty.
        names: The variance parameters, of which `values` and `errors` have one entry each.
        unnamed: The effective number of other parameters: those of a warp, a surface or an unstructured prior.
        path: The log-likelihood after each of the `steps`, and then zeros. EM with an unstructured prior has none.
    """

    model: Any
    posterior: Any
    log_likelihood: Float[Array, ""]
    names: tuple[str, ...] = eqx.field(static=True)
    values: Float[AnyArray, " names"]
    errors: Float[AnyArray, " names"]
    unnamed: Float[AnyArray, ""]
    steps: Int[Array, ""]
    status: Int[Array, ""]
    path: Float[Array, " max_steps"] | None = None

    @property
    def parameters(self) -> dict[str, AnyArray]:
        """The variance parameters on their natural scales, by name."""
        return {name: self.values[..., index] for index, name in enumerate(self.names)}

    @property
    def standard_errors(self) -> dict[str, AnyArray]:
        """Their standard errors, from the penalised average information and the delta method.

        They are NaN after EM with an unstructured prior, which forms no information matrix.
        """
        return {name: self.errors[..., index] for index, name in enumerate(self.names)}


def estimate(
    model: Model | Dynamic, data: Data, method: AbstractMethod | None = None, *, penalty: float = 1.0
) -> Estimate:
    """Fit β, the prior and the noise, starting from the model's values. `jit`, `vmap` and `grad` apply.

    First derivatives of the result come from the implicit function theorem, so they need a converged fit.

    Args:
        model: The starting values. The basis stays as it is.
        data: The measurements.
        method: `MLE()` or `EM()`. The default is the first, except for an `Unstructured` prior.
        penalty: The weight of a weak pull towards the starting values, which settles parameters that the
            data barely inform. Zero gives the plain maximum of the likelihood, within wide bounds.
    """
    method = method or default_method(model)
    if isinstance(model, Model) and is_textbook(model, method):
        planner = model.planner(data)
        if data.mask is not None or isinstance(data, Summed):
            raise ValueError("EM with an unstructured prior takes neither masked nor summed data. Use MLE.")
        return _from_outcome(textbook_em(method, planner.plan, planner.overlap_solver, model, data))
    return jax.jit(planned_estimate)(method, _plan(model, data), model, data, penalty)


def default_method(model: Model | Dynamic) -> AbstractMethod:
    """Return gradient steps, unless the prior has too many parameters for them."""
    if model.family is not None or isinstance(model, Dynamic):
        return MLE(CORRECTED_SCORING)
    return EM() if is_textbook(model, EM()) else MLE()


def is_textbook(model: Model | Dynamic, method: AbstractMethod) -> bool:
    """Say whether the fit is by closed-form EM steps, which have a loop of their own."""
    plain = isinstance(model, Model) and model.family is None
    return plain and isinstance(model.prior, Unstructured) and isinstance(method, EM)


def _plan(model: Model | Dynamic, data: Data) -> Any:
    return None if isinstance(model, Dynamic) else model.planner(data).plan


def estimate_in_stages(
    model: Model | Dynamic, data: Data, method: AbstractMethod, report: Callable[[int, float], None]
) -> Estimate:
    """Do what `estimate` does, but return to the host to call `report(steps, log_likelihood)` on the way."""
    if is_textbook(model, method):
        return estimate(model, data, method)
    make_room()
    arguments, checkpoint = (method, _plan(model, data), model, data, 1.0), Checkpoint("steps", method, model, data)
    unknowns = model.basis.size * (len(data.schedule) if isinstance(data, Series) else 1)
    stage, size = max(_FUNCTION_STEPS_PER_REPORT // unknowns, 2), unknowns + len(data.response)
    with ThreadPoolExecutor(2) as pool:  # each program compiles while the next is traced
        first = _begin.lower(*arguments)
        begin, shapes = pool.submit(first.compile), first.out_info
        advance = pool.submit(outermost_jit(iterate, size).lower(method, *shapes, 0).compile)
        finish = pool.submit(outermost_jit(_finish, size if model.family else 0).lower(*shapes).compile)
        objective, state = begin.result()(*arguments)
        state = checkpoint.load(state) or state
        while int(state.status) == Status.RUNNING:
            state = advance.result()(method, objective, state, int(state.steps) + (2 if checkpoint.active else stage))
            checkpoint.save(state)
            report(int(state.steps), float(state.best.log_likelihood))
    return finish.result()(objective, state)


@jax.custom_jvp
def planned_estimate(method: AbstractMethod, plan: Plan, model: Model, data: Data, penalty: float) -> Estimate:
    """Do what `estimate` does, with a plan at hand."""
    return _finish(*_search(method, plan, model, data, penalty))


@planned_estimate.defjvp
def _planned_estimate_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Estimate, Estimate]:
    """The gradient g is zero at the maximum, so the free parameters move by −H⁻¹ times the change in g."""
    objective, state = _search(*primals)
    free = objective.free(state.x, state.best.gradient)
    hessian = jax.jacfwd(lambda x: objective.differentiable(x, state.best).gradient)(state.x)
    values, vectors = eigh(jnp.where(free[:, None] & free[None], hessian, jnp.eye(len(free), dtype=hessian.dtype)))
    inverse = matmul(vectors / values[None], vectors.T) * free[None]

    def result(model: Model, data: Data, penalty: float) -> Estimate:
        moved = _objective(primals[1], model, data, penalty)
        gradient = moved.differentiable(state.x, state.best).gradient
        x = state.x - matmul(inverse, gradient - jax.lax.stop_gradient(gradient))
        return _finish(moved, replaced(state, x=x, best=moved.differentiable(x, state.best)))

    return _finish(objective, state), jax.jvp(result, primals[2:], tangents[2:])[1]


def _search(
    method: AbstractMethod, plan: Plan, model: Model, data: Data, penalty: float
) -> tuple[AbstractObjective, State]:
    objective, state = _begin(method, jax.lax.optimization_barrier(plan), model, data, penalty)
    return objective, iterate(method, objective, state, method.max_steps)


@jax.jit
def _begin(
    method: AbstractMethod, plan: Plan, model: Model | Dynamic, data: Data, penalty: float
) -> tuple[AbstractObjective, State]:
    objective = _objective(plan, model, data, penalty)
    return objective, method.init(objective)


def _objective(plan: Plan, model: Model | Dynamic, data: Data, penalty: float) -> AbstractObjective:
    if (count := ravel_pytree(model.prior)[0].size) > MOST_PARAMETERS:
        raise ValueError(f"The prior has {count:,} parameters, and gradient steps take {MOST_PARAMETERS:,}. Use EM.")
    if not isinstance(model, Dynamic):
        return objective_for(plan, model, data, penalty)
    if model.propagator.linear > MOST_PARAMETERS:
        raise ValueError(f"A propagator may have {MOST_PARAMETERS:,} free entries. Use fewer functions.")
    return DynamicObjective(model, as_series(data), penalty)


def objective_for(plan: Plan, model: Model, data: Data, penalty: float) -> AbstractPlannedObjective:
    """Return the exact likelihood or, with a family, its Laplace approximation."""
    return (Objective if model.family is None else LaplaceObjective)(plan, model, data, penalty)


def _finish(objective: AbstractObjective, state: State) -> Estimate:
    def values(x: Array) -> Array:
        return jnp.stack(list(objective.model(x).describe().values()))

    best, model = state.best, objective.model(state.x)
    root = inverse_cholesky(best.information)
    whitened, hidden = matmul(root, jax.jacfwd(values)(state.x).T), objective.unnamed()
    informed = 1 - objective.penalty * jnp.sum(root**2, axis=0) / objective.spread**2
    posterior, status = best.posterior, state.status
    if isinstance(objective, LaplaceObjective):
        posterior, settled = refine(objective.plan, model, objective.data, objective.field(state.x, best))
        status = jnp.where(settled | (status != Status.CONVERGED.value), status, Status.UNSETTLED.value)
    else:
        model = eqx.tree_at(lambda model: model.beta, model, posterior.beta)
    return Estimate(
        model=model,
        posterior=posterior,
        log_likelihood=best.log_likelihood,
        names=tuple(model.describe()),
        values=values(state.x),
        errors=jnp.linalg.norm(whitened, axis=0),
        unnamed=jnp.sum(jnp.where(hidden, informed[: len(hidden)], 0)) + _entries(model.prior),
        steps=state.steps,
        status=status,
        path=state.path,
    )


@jax.jit
def _from_outcome(outcome: Outcome) -> Estimate:
    described = outcome.model.describe()
    values = jnp.stack(list(described.values()))
    errors, unnamed = jnp.full_like(values, jnp.nan), jnp.asarray(_entries(outcome.model.prior), values.dtype)
    return Estimate(**outcome._asdict(), names=tuple(described), values=values, errors=errors, unnamed=unnamed)


def _entries(prior: AbstractPrior) -> int:
    return prior.size * (prior.size + 1) // 2 - 1 if isinstance(prior, Unstructured) else 0
