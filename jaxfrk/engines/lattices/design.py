"""Products with the basis matrix S, which is evaluated a chunk of rows at a time and never stored."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.linalg.arrays import AnyArray, add_at, einsum, take
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.pattern import Pattern
from jaxfrk.linalg.platforms import in_chunks
from jaxfrk.linalg.sharding import over_shards, pad_rows, shard_count

_CHUNK = 2048  # rows; their pairs of functions stay in a processor's cache
_NUMBERS = 2**22  # the most in a chunk of rows that have many functions
_MANY_COLUMNS = 32  # as in a batch of draws, for which a CPU takes ten times as long over a reduction
_MOST_UNROLLED = 64  # functions in a row

Total = TypeVar("Total")


class Design(eqx.Module):
    """A basis at some points."""

    basis: AbstractBasis
    pattern: Pattern
    coords: Float[AnyArray, "n d"]

    def gram(
        self, weight: Float[Array, " n"], columns: Float[Array, "n k"]
    ) -> tuple[Float[Array, " entries"], Float[Array, "r k"]]:
        """Return S'WS on the pattern, and S'W times the columns."""

        def visit(total: tuple[Array, Array], index: Array, value: Array, w: Array, c: Array) -> tuple[Any, None]:
            gram = self.pattern.add_outer(total[0], index, value, w)
            return (gram, add_at(total[1], index, value[:, :, None] * (w[:, None] * c)[:, None, :])), None

        zeros = jnp.zeros(self.pattern.rows.shape, columns.dtype), self._zeros(columns)
        return self._scan(visit, zeros, weight, columns)[0]

    def transpose_times(self, columns: Float[Array, "n k"]) -> Float[Array, "r k"]:
        """Return S' times the columns."""

        def visit(total: Array, index: Array, value: Array, c: Array) -> tuple[Array, None]:
            return add_at(total, index, value[:, :, None] * c[:, None, :]), None

        return self._scan(visit, self._zeros(columns), columns)[0]

    def times(self, coefficients: Float[Array, "r k"]) -> Float[Array, "n k"]:
        """Return S times the coefficients."""
        return self._scan(lambda _, index, value: (None, _combine(coefficients, index, value)), None)[1]

    def moments(
        self, coefficients: Float[Array, "r k"], covariance: Float[Array, " entries"]
    ) -> tuple[Float[Array, "n k"], Float[Array, " n"]]:
        """Return S times the coefficients, and the diagonal of SΣS'."""

        def visit(_: None, index: Array, value: Array) -> tuple[None, tuple[Array, Array]]:
            return None, (_combine(coefficients, index, value), self.pattern.quadratic(covariance, index, value))

        return self._scan(visit, None)[1]

    def _zeros(self, columns: Array) -> Array:
        return jnp.zeros((self.pattern.size, columns.shape[1]), columns.dtype)

    def _scan(self, visit: Callable[..., tuple[Total, Any]], total: Total, *rows: Array) -> tuple[Total, Any]:
        cost = self.pattern.cost(self.basis.width)
        return scan_rows(self.basis, self.coords, visit, total, *rows, cost=cost)


def scan_rows(
    basis: AbstractBasis,
    coords: Float[AnyArray, "n d"],
    visit: Callable[..., tuple[Total, Any]],
    total: Total,
    *rows: AnyArray,
    cost: int = 0,
) -> tuple[Total, Any]:
    """Call `visit(total, index, value, *rows)` on chunks, the last padded with zeros. It holds `cost` numbers a row.

    `visit` may only add to the total, so that devices can share the rows.
    """

    def step(total: Total, arrays: tuple[Any, ...]) -> tuple[Total, Any]:
        return visit(total, *jax.vmap(basis)(arrays[0]), *arrays[1:])

    def own_share(arrays: tuple[Any, ...]) -> tuple[Total, Any]:
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), total)
        return scan_rows(basis, arrays[0], visit, zeros, *arrays[1:], cost=cost)

    if len(coords) >= shard_count() > 1:
        added, results = over_shards(own_share, (coords, *rows))
        return jax.tree.map(jnp.add, total, added), results
    n = len(coords)

    def chunked(size: int) -> tuple[Total, Any]:
        count, light = -(-n // size), jax.checkpoint(step, prevent_cse=False)
        if count <= 1:
            return (light if n > most else step)(total, (coords, *rows))
        chunks = tuple(pad_rows(x, count * size - n).reshape(count, size, *x.shape[1:]) for x in (coords, *rows))
        added, results = jax.lax.scan(light, total, chunks)
        return added, jax.tree.map(lambda array: array.reshape(count * size, *array.shape[2:])[:n], results)

    return in_chunks(chunked, n, most := min(_CHUNK, max(_NUMBERS // max(cost, basis.width), 16)))


def _combine(coefficients: Array, index: Array, value: Array) -> Array:
    if coefficients.shape[1] < _MANY_COLUMNS:
        return jnp.sum(take(coefficients, index) * value[:, :, None], axis=1)
    if index.shape[1] > _MOST_UNROLLED:
        return einsum("nk,nkc->nc", value, take(coefficients, index))
    return functools.reduce(
        jnp.add, (take(coefficients, at) * x[:, None] for at, x in zip(index.T, value.T, strict=True))
    )


@program()
def coverage(basis: AbstractBasis, coords: np.ndarray) -> jax.Array:
    """Return how well the basis reaches each point, from 0 to 1."""
    return scan_rows(basis, coords, lambda _, *row: (None, jax.vmap(basis.shortfall)(row[2]).coverage), None, coords)[1]
