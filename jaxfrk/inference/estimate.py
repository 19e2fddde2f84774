"""Fit a model's parameters: as one pure function, or in stages that report progress."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfrk.inference.loop import AbstractMethod, State, Status, iterate
from jaxfrk.inference.mle import MLE
from jaxfrk.inference.objective import Objective
from jaxfrk.linalg.decompositions import inverse_cholesky
from jaxfrk.linalg.products import matmul
from jaxfrk.models.data import Data
from jaxfrk.models.model import Model
from jaxfrk.models.plan import Plan
from jaxfrk.models.posterior import Posterior

# Every pause costs a fresh allocation of the solver's workspace, so pauses come some seconds apart.
_FUNCTION_STEPS_PER_REPORT = 300_000


class Estimate(eqx.Module):
    """The result of a fit. Check `status` against `Status.CONVERGED` before using it.

    Attributes:
        model: The model at the fitted parameters.
        log_likelihood: Its log-likelihood, without the penalty.
        names: The variance parameters, of which `values` and `errors` have one entry each.
    """

    model: Model
    posterior: Posterior
    log_likelihood: Float[Array, ""]
    names: tuple[str, ...] = eqx.field(static=True)
    values: Float[Array, " names"]
    errors: Float[Array, " names"]
    steps: Int[Array, ""]
    status: Int[Array, ""]

    @property
    def parameters(self) -> dict[str, Array]:
        """The variance parameters on their natural scales, by name."""
        return {name: self.values[..., index] for index, name in enumerate(self.names)}

    @property
    def standard_errors(self) -> dict[str, Array]:
        """Their standard errors, from the penalised average information and the delta method."""
        return {name: self.errors[..., index] for index, name in enumerate(self.names)}


def estimate(model: Model, data: Data, method: AbstractMethod | None = None, *, penalty: float = 1.0) -> Estimate:
    """Fit β, the prior and the noise, starting from the model's values. `jit` and `vmap` apply.

    Args:
        model: The starting values. The basis stays as it is.
        data: The measurements.
        method: `MLE()`, the default, or `EM()`.
        penalty: The weight of a weak pull towards the starting values, which settles parameters that the
            data barely inform. Zero gives the plain maximum of the likelihood, within wide bounds.
    """
    return _estimate(MLE() if method is None else method, model.planner.plan, model, data, penalty)


def estimate_in_stages(
    model: Model, data: Data, method: AbstractMethod, report: Callable[[int, float], None]
) -> Estimate:
    """Do what `estimate` does, but return to the host to call `report(steps, log_likelihood)` on the way."""
    objective, state = _begin(method, model.planner.plan, model, data, 1.0)
    stage = max(_FUNCTION_STEPS_PER_REPORT // model.basis.size, 2)
    while int(state.status) == Status.RUNNING:
        state = _iterate(method, objective, state, int(state.steps) + stage)
        report(int(state.steps), float(state.best.log_likelihood))
    return _finish(objective, state)


@jax.jit
def _estimate(method: AbstractMethod, plan: Plan, model: Model, data: Data, penalty: float) -> Estimate:
    objective, state = _begin(method, jax.lax.optimization_barrier(plan), model, data, penalty)
    return _finish(objective, iterate(method, objective, state, method.max_steps))


@jax.jit
def _begin(method: AbstractMethod, plan: Plan, model: Model, data: Data, penalty: float) -> tuple[Objective, State]:
    objective = Objective(plan, model, data, penalty)
    return objective, method.init(objective)


# Hoisting index arithmetic out of the loop saves no time here, and makes compilation half as long again.
_iterate = jax.jit(iterate, compiler_options={"xla_disable_hlo_passes": "while-loop-invariant-code-motion"})


@jax.jit
def _finish(objective: Objective, state: State) -> Estimate:
    def values(x: Array) -> Array:
        return jnp.stack(list(objective.model(x).describe().values()))

    best, model = state.best, objective.model(state.x)
    whitened = matmul(inverse_cholesky(best.information), jax.jacfwd(values)(state.x).T)
    return Estimate(
        model=eqx.tree_at(lambda model: model.beta, model, best.posterior.beta),
        posterior=best.posterior,
        log_likelihood=best.log_likelihood,
        names=tuple(model.describe()),
        values=values(state.x),
        errors=jnp.linalg.norm(whitened, axis=0),
        steps=state.steps,
        status=state.status,
    )
