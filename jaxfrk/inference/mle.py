"""Maximum likelihood by gradient steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfrk.inference.ascent import newton_step
from jaxfrk.inference.loop import AbstractMethod, Slope
from jaxfrk.inference.objective import AbstractObjective, Evaluation
from jaxfrk.linalg.arrays import matmul, namespace

_MEMORY, _FLATTEST = 3, 0.25
_FAR, _LONGEST = 1.0, 2.0  # twice the predicted gain, and the factor on a step


class Scoring(NamedTuple):
    """An optimiser in optax's form, whose `update` also takes the `curvature`."""

    init: Callable[..., Any]
    update: Callable[..., Any]


def _scale_by_curvature(
    updates: Array, past: tuple[Array, Array], params: Array, *, curvature: Array, **_: Any
) -> tuple[Array, tuple[Array, Array]]:
    """Far from the maximum the steps fall short, so lengthen each by the secant of the last."""
    step, last = newton_step(curvature, updates), params - past[0][-1]
    before, after = matmul(past[1][-1], last), matmul(updates, last)
    remaining = jnp.where((before < 0) & (matmul(step, updates) > _FAR), after / before, 0)
    return -step / (1 - jnp.clip(remaining, 0, 1 - 1 / _LONGEST)), (_no_past(params)[0], _no_past(updates)[0])


def _no_past(x: Array) -> tuple[Array, Array]:
    return (namespace(x).zeros((_MEMORY, len(x)), x.dtype) + x[None],) * 2


# Fisher scoring with the average information: about a quarter of the evaluations of L-BFGS.
_SCORING = Scoring(_no_past, _scale_by_curvature)


def _scale_by_corrected_curvature(
    updates: Array, past: tuple[Array, Array], params: Array, *, curvature: Array, **_: Any
) -> tuple[Array, tuple[Array, Array]]:
    """Apply damped BFGS updates for the last steps to the curvature first."""
    points, gradients = (jnp.concatenate([old, new[None]]) for old, new in zip(past, (params, updates), strict=True))
    for step, change in zip(jnp.diff(points, axis=0), jnp.diff(gradients, axis=0), strict=True):
        curved = matmul(curvature, step)
        expected, found = matmul(step, curved), matmul(step, change)
        trust = jnp.where(found < _FLATTEST * expected, (1 - _FLATTEST) * expected / (expected - found), 1)
        change = trust * change + (1 - trust) * curved
        corrected = curvature + jnp.outer(change, change) / matmul(step, change) - jnp.outer(curved, curved) / expected
        curvature = jnp.where(expected > 0, corrected, curvature)
    return -newton_step(curvature, updates), (points[1:], gradients[1:])


# Under the Laplace approximation the average information overstates the curvature, for binary data several times over.
CORRECTED_SCORING = Scoring(_no_past, _scale_by_corrected_curvature)


class MLE(AbstractMethod):
    """Maximum likelihood by gradient steps.

    The steps are those of Fisher scoring or of an optax optimiser, shortened until they improve the likelihood.

    Attributes:
        optimizer: By default Fisher scoring, which does not use optax. Any of optax's that needs only
            gradients works too, such as `optax.lbfgs(linesearch=None)` or `optax.adam(0.1)`.
    """

    optimizer: Any = eqx.field(static=True, default=_SCORING)
    tolerance: float = eqx.field(static=True, default=0.01)
    max_steps: int = eqx.field(static=True, default=200)

    def remember(self, x: Float[Array, " k"]) -> Any:
        return self.optimizer.init(x)

    def propose(
        self,
        objective: AbstractObjective,
        x: Float[Array, " k"],
        here: Evaluation,
        slope: Slope,
        memory: Any,
    ) -> tuple[Float[Array, " k"], Float[Array, " k"], Any]:
        if not isinstance(optimizer := self.optimizer, Scoring):
            import optax  # slow to import

            optimizer = optax.with_extra_args_support(optimizer)
        step, memory = optimizer.update(-slope.gradient, memory, x, curvature=slope.curvature)
        step = jnp.where(objective.free(x, here.gradient), step, 0)
        # Momentum can point downhill, where no shortening helps. The components that point uphill remain.
        uphill = (matmul(step, slope.gradient) > 0) | (step * slope.gradient > 0)
        return jnp.zeros_like(x), jnp.where(uphill, step, 0), memory
