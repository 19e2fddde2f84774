"""Maximum likelihood by gradient steps."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from jaxfrk.inference.loop import AbstractMethod, Slope, newton_step
from jaxfrk.inference.objective import AbstractObjective, Evaluation
from jaxfrk.linalg.products import matmul


def _scale_by_curvature(
    updates: Array, state: optax.OptState, params: Array | None = None, *, curvature: Array, **_: Any
) -> tuple[Array, optax.OptState]:
    return newton_step(curvature, updates), state


# Fisher scoring with the average information: about a quarter of the evaluations of L-BFGS.
_SCORING = optax.chain(
    optax.GradientTransformationExtraArgs(optax.identity().init, _scale_by_curvature), optax.scale(-1.0)
)


class MLE(AbstractMethod):
    """Steps from an optax optimiser, shortened until they improve the likelihood.

    Attributes:
        optimizer: By default, Fisher scoring with the average information. Any other that needs only
            gradients works too, such as `optax.lbfgs(linesearch=None)` or `optax.adam(0.1)`.
    """

    optimizer: optax.GradientTransformation = eqx.field(static=True, default=_SCORING)
    tolerance: float = eqx.field(static=True, default=0.01)
    max_steps: int = eqx.field(static=True, default=200)

    def remember(self, x: Float[Array, " k"]) -> optax.OptState:
        return self.optimizer.init(x)

    def propose(
        self,
        objective: AbstractObjective,
        x: Float[Array, " k"],
        here: Evaluation,
        slope: Slope,
        memory: optax.OptState,
    ) -> tuple[Float[Array, " k"], Float[Array, " k"], optax.OptState]:
        optimizer = optax.with_extra_args_support(self.optimizer)
        step, memory = optimizer.update(-slope.gradient, memory, x, curvature=slope.curvature)
        step = jnp.where(objective.free(x, here.gradient), step, 0)
        # Momentum can point downhill, where no shortening helps. The components that point uphill remain.
        uphill = (matmul(step, slope.gradient) > 0) | (step * slope.gradient > 0)
        return jnp.zeros_like(x), jnp.where(uphill, step, 0), memory
