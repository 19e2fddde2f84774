"""The EM algorithm."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfrk.inference.loop import AbstractMethod, Slope, newton_step
from jaxfrk.inference.objective import Evaluation, Objective
from jaxfrk.linalg.products import matmul

_NEWTON_STEPS = 8  # within one M-step


class EM(AbstractMethod):
    """Expectation-maximisation, with β set to its generalised least-squares value in every E-step.

    Attributes:
        accelerate: Extrapolate each step by Louis's method, and fall back towards the plain step where
            that does not improve the likelihood. Plain steps crawl when most coefficients see little data.
    """

    accelerate: bool = eqx.field(static=True, default=True)
    tolerance: float = eqx.field(static=True, default=0.01)
    max_steps: int = eqx.field(static=True, default=500)

    def remember(self, x: Float[Array, " k"]) -> None:
        return None

    def propose(
        self, objective: Objective, x: Float[Array, " k"], here: Evaluation, slope: Slope, memory: None
    ) -> tuple[Float[Array, " k"], Float[Array, " k"], None]:
        maximum, complete = _maximise(objective, x, here)
        step = maximum - x
        if not self.accelerate:
            return step, step, None
        # The plain step is short by the ratio of the observed to the complete-data information.
        free = objective.free(x, here.gradient)
        return step, newton_step(slope.curvature, jnp.where(free, matmul(complete, step), 0)), None


def _maximise(objective: Objective, start: Array, here: Evaluation) -> tuple[Array, Array]:
    """Take the M-step by safeguarded Newton steps. Also return the complete-data information along it."""

    def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(objective.expected)(x, here.traces, here.squares)
        return gradient, (value, gradient)

    def improve(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], Array]:
        best, best_value, best_hessian, step = carry
        x = objective.clip(best + step)
        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
        free = objective.free(x, slope)
        onward = newton_step(jnp.where(free[:, None] & free[None], hessian, jnp.diag(~free)), jnp.where(free, slope, 0))
        moved = x, value, hessian, onward / jnp.maximum(jnp.max(jnp.abs(onward)), 1)
        stayed = best, best_value, best_hessian, step / 4
        return jax.tree.map(lambda new, old: jnp.where(value >= best_value, new, old), moved, stayed), hessian

    blank: tuple[Array, ...] = (
        start,
        jnp.full((), -jnp.inf, start.dtype),
        jnp.zeros_like(here.information),
        jnp.zeros_like(start),
    )
    (maximum, _, hessian, _), hessians = jax.lax.scan(improve, blank, length=_NEWTON_STEPS)
    return maximum, -(hessians[0] + hessian) / 2
