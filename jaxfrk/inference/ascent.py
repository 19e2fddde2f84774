"""Newton steps, and a small optimiser for M-steps."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfrk.linalg.arrays import matmul
from jaxfrk.linalg.decompositions import eigh

_PROBE = 1e-2  # the difference step for the first curvature
_SHORTEST = 1e-8  # step worth taking


class _State(NamedTuple):
    """The best point so far, and the next step to try from it."""

    x: Float[Array, " k"]
    value: Float[Array, ""]
    gradient: Float[Array, " k"]
    curvature: Float[Array, "k k"]
    step: Float[Array, " k"]
    longest: Float[Array, ""]
    tried: Int[Array, ""]


def newton_step(curvature: Float[Array, "k k"], gradient: Float[Array, " k"]) -> Float[Array, " k"]:
    """Solve with the absolute values of the curvature's eigenvalues, so that the step always points uphill."""
    values, vectors = eigh(curvature)
    floor = 10 * jnp.finfo(values.dtype).eps * jnp.max(jnp.abs(values))
    return matmul(vectors, matmul(gradient, vectors) / jnp.maximum(jnp.abs(values), floor))


def _gain(state: _State, value: Float[Array, ""], gradient: Float[Array, " k"]) -> Float[Array, ""]:
    """Return how much the function rose along the state's step, given its value and gradient at the end.

    Near a maximum the two values share most of their digits, and in float32 rounding is all that is left of their
    difference. The slopes at the two ends are still accurate there, and their average gives the gain.
    """
    difference = value - state.value
    blurred = jnp.abs(difference) <= jnp.sqrt(jnp.finfo(value.dtype).eps) * (1 + jnp.abs(state.value))
    return jnp.where(blurred, matmul(state.step, state.gradient + gradient) / 2, difference)


def ascend(
    function: Callable[[Array], Array], start: Float[Array, " k"], bound: Float[Array, " k"], steps: int
) -> Float[Array, " k"]:
    """Climb a function within ±`bound` by quasi-Newton steps that never descend, and return the best point.

    The first k evaluations probe the curvature along each axis, so that no second derivative is compiled.
    """
    k, identity = len(start), jnp.eye(len(start), dtype=start.dtype)
    smallest = max(_SHORTEST, 100 * float(jnp.finfo(start.dtype).eps))

    def advance(state: _State) -> _State:
        x = state.x + state.step
        value, gradient = jax.value_and_grad(function)(x)
        change, probing = state.gradient - gradient, state.tried <= k
        curved = matmul(state.curvature, state.step)
        rise, expected = matmul(state.step, change), matmul(state.step, curved)
        secant = state.curvature + jnp.outer(change, change) / rise - jnp.outer(curved, curved) / expected
        curvature = jnp.where((rise > 0) & (expected > 0), secant, state.curvature)
        curvature = jnp.where(probing, state.curvature + jnp.outer(change, state.step) / _PROBE**2, curvature)

        accept = (state.tried == 0) | (~probing & (_gain(state, value, gradient) >= 0))
        x, value, gradient = (jnp.where(accept, *both) for both in zip((x, value, gradient), state, strict=False))
        free = x * jnp.sign(gradient) < bound - _PROBE
        step = newton_step(jnp.where(free[:, None] & free[None], curvature, identity), jnp.where(free, gradient, 0))
        longest = jnp.where(accept | probing, 1, jnp.minimum(jnp.max(jnp.abs(state.step)), state.longest) / 4)
        step = jnp.clip(x + step * jnp.minimum(longest / jnp.max(jnp.abs(step)), 1), -bound, bound) - x
        step = jnp.where(state.tried < k, _PROBE * identity[state.tried % k], step)
        return _State(x, value, gradient, curvature, step, longest, state.tried + 1)

    def unfinished(state: _State) -> Array:
        return (state.tried == 0) | ((state.tried <= k + steps) & (jnp.max(jnp.abs(state.step)) > smallest))

    zeros = jnp.zeros_like(start)
    blank = _State(start, zeros[0], zeros, 0 * identity, zeros, zeros[0], jnp.zeros((), jnp.int32))
    return jax.lax.while_loop(unfinished, advance, blank).x
