"""Newton steps, and a small optimiser for M-steps."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfrk.linalg.arrays import matmul
from jaxfrk.linalg.decompositions import eigh

_PROBE = 1e-2  # the difference step for the first curvature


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


def ascend(
    function: Callable[[Array], Array], start: Float[Array, " k"], bound: Float[Array, " k"], steps: int
) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """Climb a function within ±`bound` by safeguarded quasi-Newton steps. It never descends.

    The first k evaluations probe the curvature along each axis, so that no second derivative is compiled.

    Returns:
        The best point, and how much the gradient fell on the way there.
    """
    k, identity = len(start), jnp.eye(len(start), dtype=start.dtype)
    smallest = jnp.sqrt(jnp.finfo(start.dtype).eps)

    def advance(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        state, first_gradient = carry
        x = state.x + state.step
        value, gradient = jax.value_and_grad(function)(x)
        change, probing = state.gradient - gradient, state.tried <= k
        curved = matmul(state.curvature, state.step)
        rise, expected = matmul(state.step, change), matmul(state.step, curved)
        secant = state.curvature + jnp.outer(change, change) / rise - jnp.outer(curved, curved) / expected
        curvature = jnp.where((rise > 0) & (expected > 0), secant, state.curvature)
        curvature = jnp.where(probing, state.curvature + jnp.outer(change, state.step) / _PROBE**2, curvature)

        accept = (state.tried == 0) | (~probing & (value >= state.value))
        x, value, gradient = (jnp.where(accept, *both) for both in zip((x, value, gradient), state, strict=False))
        free = x * jnp.sign(gradient) < bound - _PROBE
        step = newton_step(jnp.where(free[:, None] & free[None], curvature, identity), jnp.where(free, gradient, 0))
        longest = jnp.where(accept | probing, 1, jnp.minimum(jnp.max(jnp.abs(state.step)), state.longest) / 4)
        step = jnp.clip(x + step * jnp.minimum(longest / jnp.max(jnp.abs(step)), 1), -bound, bound) - x
        step = jnp.where(state.tried < k, _PROBE * identity[state.tried % k], step)
        following = _State(x, value, gradient, curvature, step, longest, state.tried + 1)
        return following, jnp.where(probing, gradient, first_gradient)

    def unfinished(carry: tuple[_State, Array]) -> Array:
        count, step = carry[0].tried, carry[0].step
        return (count == 0) | ((count <= k + steps) & (jnp.max(jnp.abs(step)) > smallest))

    zeros = jnp.zeros_like(start)
    blank = _State(start, zeros[0], zeros, 0 * identity, zeros, zeros[0], jnp.zeros((), jnp.int32))
    state, first_gradient = jax.lax.while_loop(unfinished, advance, (blank, zeros))
    return state.x, first_gradient - state.gradient
