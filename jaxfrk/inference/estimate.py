"""Fit a model's parameters: as one pure function, or in stages that report progress."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxfrk.engines.kalman.model import Dynamic
from jaxfrk.engines.lattices.model import Model
from jaxfrk.engines.lattices.plan import Plan
from jaxfrk.engines.neighbours.model import Vecchia
from jaxfrk.inference.checkpoints import Checkpoint
from jaxfrk.inference.dynamic import DynamicObjective
from jaxfrk.inference.em import EM
from jaxfrk.inference.laplace import LaplaceObjective
from jaxfrk.inference.loop import AbstractMethod, Estimate, State, Status, iterate, observed_information
from jaxfrk.inference.mle import CORRECTED_SCORING, MLE
from jaxfrk.inference.neighbours import VecchiaObjective
from jaxfrk.inference.objective import MOST_PARAMETERS, AbstractObjective, Objective
from jaxfrk.inference.propagation import PropagatedObjective
from jaxfrk.linalg.arrays import matmul, resized
from jaxfrk.linalg.compiling import Program, program
from jaxfrk.linalg.decompositions import eigh, inverse_cholesky
from jaxfrk.linalg.static import replaced
from jaxfrk.models.abstract import AbstractModel
from jaxfrk.models.data import Data

# Every pause costs a fresh allocation of the solver's workspace, so pauses come some seconds apart.
_FUNCTION_STEPS_PER_REPORT = 300_000
_SCORING, _CORRECTED_SCORING = MLE(), MLE(optimizer=CORRECTED_SCORING)


def estimate(
    model: AbstractModel, data: Data, method: AbstractMethod | None = None, *, penalty: float = 1.0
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
    method, model = method or default_method(model), model.stationary
    if not model.scope.allows(method.needs):  # with no M-step, gradient steps find the same maximum
        method = dataclasses.replace(default_method(model), tolerance=method.tolerance, max_steps=method.max_steps)
    if (own_loop := method.own_loop(model)) is not None:
        return own_loop(model, data)
    return _estimate(method, model.plan(data), model, data, penalty)


@functools.singledispatch
def objective_class(model: AbstractModel) -> Any:
    """Return the class of a model's objective: the exact likelihood or, with a family, an approximation."""
    return Objective if model.family is None else LaplaceObjective


objective_class.register(Dynamic, lambda _: DynamicObjective)
objective_class.register(Vecchia, lambda model: VecchiaObjective if model.family is None else PropagatedObjective)


def default_method(model: AbstractModel) -> AbstractMethod:
    """Return gradient steps, unless the prior has too many parameters for them."""
    if model.closed_form_em:
        return EM()
    return _SCORING if objective_class(model).well_informed else _CORRECTED_SCORING


def estimate_in_stages(
    model: AbstractModel,
    data: Data,
    method: AbstractMethod,
    report: Callable[[int, float], None],
    first: Callable[[], Any] = lambda: None,
) -> Estimate:
    """Estimate the parameters, and return to Python to call `report(steps, log_likelihood)` on the way.

    While its programs compile, `first` may find an x to start from.
    """
    if method.own_loop(model) is not None:
        return estimate(model, data, method)
    arguments, checkpoint = (method, model.plan(data), model, data, 1.0), Checkpoint("steps", method)
    stage = 2 if checkpoint.active else max(_FUNCTION_STEPS_PER_REPORT // (model.basis.size * data.periods), 2)
    begin = _begin.prepare(*arguments)  # each program compiles while the next is traced
    brief = model.family is not None and model.solver == "dense"
    advance = iterate.as_kind(brief=brief).prepare(method, *begin.shapes, 0)
    finish = Program(finished, light=model.family is None, brief=brief)
    if model.family is not None:  # its programs compile for longer than most such fits run
        finish.prepare(*begin.shapes)
    x, (objective, state) = first(), begin(*arguments)
    state = state if x is None else replaced(state, x=resized(x, len(state.x)).astype(state.x.dtype))
    state = checkpoint.load(state) or state
    while int(state.status) == Status.RUNNING:
        state = advance(method, objective, state, int(state.steps) + stage)
        finish.prepare(*begin.shapes)  # while that runs
        checkpoint.save(state)
        report(int(state.steps), float(state.best.log_likelihood))
    return finish.prepare(*begin.shapes)(objective, state)


@jax.custom_jvp
def planned_estimate(method: AbstractMethod, plan: Plan, model: Model, data: Data, penalty: float) -> Estimate:
    """Estimate the parameters, with a plan that has already been made."""
    return finished(*_search(method, plan, model, data, penalty))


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
        return finished(moved, replaced(state, x=x, best=moved.differentiable(x, state.best)))

    return finished(objective, state), jax.jvp(result, primals[2:], tangents[2:])[1]


@program()
def _estimate(method: AbstractMethod, plan: Plan, model: Model, data: Data, penalty: float) -> Estimate:
    return planned_estimate(method, plan, model, data, penalty)


def _search(
    method: AbstractMethod, plan: Plan, model: Model, data: Data, penalty: float
) -> tuple[AbstractObjective, State]:
    objective, state = _begin(method, jax.lax.optimization_barrier(plan), model, data, penalty)
    return objective, iterate(method, objective, state, method.max_steps)


@program()
def _begin(
    method: AbstractMethod, plan: Plan, model: AbstractModel, data: Data, penalty: float
) -> tuple[AbstractObjective, State]:
    objective = _objective(plan, model, data, penalty)
    return objective, method.init(objective)


def _objective(plan: Plan, model: AbstractModel, data: Data, penalty: float) -> AbstractObjective:
    if (count := ravel_pytree(model.prior)[0].size) > MOST_PARAMETERS:
        raise ValueError(f"The prior has {count:,} parameters, and gradient steps take {MOST_PARAMETERS:,}. Use EM.")
    return objective_class(model)(plan, model, data, penalty)


def finished(objective: AbstractObjective, state: State) -> Estimate:
    """Return the estimate at which a search has stopped."""
    names: list[str] = []

    def described(x: Array) -> tuple[Array, Array]:
        names.extend(found := objective.model(x).describe())
        return (jnp.stack(list(found.values())) if found else x[:0],) * 2

    best, (model, posterior, settled) = state.best, objective.concluded(state.x, state.best)
    root = inverse_cholesky(information := observed_information(objective, state))
    slopes, values = jax.jacfwd(described, has_aux=True)(state.x)
    whitened, hidden = matmul(root, slopes.T), objective.unnamed()
    informed = 1 - objective.penalty * jnp.sum(root**2, axis=0) / objective.spread**2
    return Estimate(
        model=model,
        posterior=posterior,
        log_likelihood=best.log_likelihood,
        names=tuple(names),
        values=values,
        errors=jnp.linalg.norm(whitened, axis=0),
        unnamed=jnp.sum(jnp.where(hidden, informed[: len(hidden)], 0)) + model.prior.unnamed,
        steps=state.steps,
        status=jnp.where(settled | (state.status != Status.CONVERGED.value), state.status, Status.UNSETTLED.value),
        path=state.path,
        covariance=matmul(whitened.T, whitened),
        sway=objective.sway(information),
    )
