"""Conjugate gradients on pytrees."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfrk.linalg.sharding import while_loop

Vector = TypeVar("Vector")

_MOST_ITERATIONS = 50


class _State(NamedTuple):
    x: Any
    residual: Any
    direction: Any
    length: Array
    first: Array
    iterations: Array


def inner(a: Any, b: Any) -> Float[Array, ""]:
    """Return the inner product of two pytrees."""
    return jax.tree.reduce(jnp.add, jax.tree.map(lambda a, b: jnp.sum(a * b), a, b))


def conjugate_gradients(
    matrix: Callable[[Vector], Vector], precondition: Callable[[Vector], Vector], b: Vector
) -> Vector:
    """Solve a symmetric system. At a direction of negative curvature it stops, with an x for which x'b > 0."""
    zeros, one = jax.tree.map(jnp.zeros_like, b), jnp.ones_like(inner(b, b))

    def moved(x: Vector, factor: Array, direction: Vector) -> Vector:
        return jax.tree.map(lambda x, direction: x + factor * direction, x, direction)

    def advance(state: _State) -> _State:
        smoothed = precondition(state.residual)
        length, start = inner(state.residual, smoothed), state.iterations == 0
        direction = moved(smoothed, length / state.length, state.direction)
        product = matrix(direction)
        bend = inner(direction, product)
        step = jnp.where(bend > 0, length / bend, start)
        x, residual = moved(state.x, step, direction), moved(state.residual, -step, product)
        first = jnp.where(start, length, state.first)
        return _State(x, residual, direction, jnp.where(bend > 0, length, 0), first, state.iterations + 1)

    def unfinished(state: _State) -> Array:
        return (state.length > jnp.finfo(one.dtype).eps * state.first) & (state.iterations < _MOST_ITERATIONS)

    return while_loop(unfinished, advance, _State(zeros, b, zeros, one, one, jnp.zeros((), jnp.int32))).x
