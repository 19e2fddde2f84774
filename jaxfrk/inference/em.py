"""The EM algorithm."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfrk.inference.ascent import newton_step
from jaxfrk.inference.loop import AbstractMethod, Slope
from jaxfrk.inference.objective import AbstractObjective, Evaluation


class EM(AbstractMethod):
    """Expectation-maximisation, with β set to its generalised least-squares value in every E-step.

    With an `Unstructured` prior the steps are the textbook's instead: see `textbook.py`.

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
        self, objective: AbstractObjective, x: Float[Array, " k"], here: Evaluation, slope: Slope, memory: None
    ) -> tuple[Float[Array, " k"], Float[Array, " k"], None]:
        maximum, complete = objective.maximised(x, here)
        step = maximum - x
        if not self.accelerate:
            return step, step, None
        # The plain step is short by the ratio of the observed to the complete-data information. The latter
        # times the step is `complete`.
        return step, newton_step(slope.curvature, jnp.where(objective.free(x, here.gradient), complete, 0)), None
