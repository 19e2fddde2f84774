"""The only matrix decompositions that traced code calls. Everything else is a product.

On the CPU, jaxlib splits a batched LAPACK call over its thread pool and blocks a pool thread until the
parts finish. As many concurrent calls as there are cores therefore deadlock, which on two cores takes only
a Hessian or a sum of two likelihoods. So there a batch is decomposed one matrix at a time.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from jaxfrk.linalg.arrays import matmul
from jaxfrk.linalg.platforms import by_platform

_STRIP = 128  # columns


@jax.custom_jvp
def inverse_cholesky(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """Return L⁻¹, where LL' is the average of the matrix and its transpose; NaN if that is not positive definite."""

    def decompose(matrix: Array) -> Array:
        lower = lax.linalg.cholesky(matrix, symmetrize_input=True)
        return lax.linalg.triangular_solve(lower, jnp.eye(len(lower), dtype=lower.dtype), left_side=True, lower=True)

    return _for_each(decompose, matrix) if matrix.size else matrix


@inverse_cholesky.defjvp
def _inverse_cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = inverse_cholesky(*primals)
    whitened = matmul(matmul(inverse, tangents[0]), inverse.mT)
    symmetric = (whitened + whitened.mT) / 2
    return inverse, -matmul((jnp.tril(symmetric) + jnp.tril(symmetric, -1)) / 2, inverse)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def last_inverse_rows(matrix: Float[Array, "*batch n n"], count: int) -> Float[Array, "*batch count n"]:
    """Return the last rows of `inverse_cholesky`, for a matrix that is symmetric, at a part of the cost."""

    def decompose(matrix: Array) -> Array:
        lower = lax.linalg.cholesky(matrix.T, symmetrize_input=False)
        last = jnp.eye(len(lower), count, count - len(lower), lower.dtype)
        return lax.linalg.triangular_solve(lower, last, left_side=True, lower=True, transpose_a=True).T

    return _for_each(decompose, matrix)


@last_inverse_rows.defjvp
def _last_inverse_rows_jvp(count: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = inverse_cholesky(*primals)
    rows, n = inverse[..., -count:, :], inverse.shape[-1]
    whitened = matmul(matmul(rows, (tangents[0] + tangents[0].mT) / 2), inverse.mT)
    return rows, -matmul((jnp.tril(whitened, n - count) + jnp.tril(whitened, n - count - 1)) / 2, inverse)


@jax.custom_jvp
def whitened_rows(matrix: Float[Array, "n n"], rows: Float[Array, "k n"]) -> Float[Array, "k n"]:
    """Multiply each row by `inverse_cholesky` of a symmetric matrix, without forming that."""

    def solve(matrix: Array, rows: Array) -> Array:
        lower = lax.linalg.cholesky(matrix.T, symmetrize_input=False)
        return lax.linalg.triangular_solve(lower, rows.T, left_side=True, lower=True).T

    return by_platform(_in_turn(solve), solve, matrix, rows)


@whitened_rows.defjvp
def _whitened_rows_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return jax.jvp(lambda matrix, rows: matmul(rows, inverse_cholesky(matrix).T), primals, tangents)


def solved_and_diagonal(
    matrix: Float[Array, "n n"], columns: Float[Array, "n k"]
) -> tuple[Float[Array, "n k"], Float[Array, " n"]]:
    """Return the inverse of a symmetric matrix times some columns, and the diagonal of that inverse."""

    def solve(matrix: Array, columns: Array) -> tuple[Array, Array]:
        lower, n = lax.linalg.cholesky(matrix.T, symmetrize_input=False), len(matrix)
        forward = functools.partial(lax.linalg.triangular_solve, left_side=True, lower=True)
        # The inverse of the factor is zero above the diagonal, so each strip of it needs only the rows from its own.
        strips = ((start, min(_STRIP, n - start)) for start in range(0, n, _STRIP))
        squares = [
            jnp.sum(forward(lower[k:, k:], jnp.eye(width, n - k, dtype=lower.dtype).T) ** 2, axis=0)
            for k, width in strips
        ]
        return forward(lower, forward(lower, columns), transpose_a=True), jnp.concatenate(squares)

    return by_platform(_in_turn(solve), solve, matrix, columns)


def solve_unit_lower(matrix: Float[Array, "n n"], columns: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Solve with the identity plus the part of a matrix below its diagonal."""
    return lax.linalg.triangular_solve(matrix, columns, left_side=True, lower=True, unit_diagonal=True)


@jax.custom_jvp
def eigh(matrix: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """Return the eigenvalues and eigenvectors of a symmetric matrix."""
    return _for_each(lambda matrix: tuple(jnp.linalg.eigh(matrix)), matrix)


@eigh.defjvp
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """Vectors with equal eigenvalues are left as they are."""
    values, vectors = eigh(*primals)
    turned, gaps = matmul(matmul(vectors.T, (tangents[0] + tangents[0].T) / 2), vectors), values[None] - values[:, None]
    apart = jnp.abs(gaps) > 16 * jnp.finfo(gaps.dtype).eps * jnp.max(jnp.abs(values))
    return (values, vectors), (jnp.diagonal(turned), matmul(vectors, turned * (apart / jnp.where(apart, gaps, 1))))


def _for_each(decompose: Callable[[Array], Any], matrices: Array) -> Any:
    in_turn, at_once = _in_turn(decompose), decompose
    for _ in matrices.shape[:-2]:
        in_turn, at_once = jax.vmap(in_turn), jax.vmap(at_once)
    return by_platform(in_turn, at_once, matrices)


def _in_turn(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make `vmap` of a function a loop. JAX's `sequential_vmap` fails where only tangents are batched."""
    looped = custom_vmap(function)

    @looped.def_vmap
    def rule(_: int, batched: list[bool], *arguments: Array) -> tuple[Any, Any]:
        def one(slices: list[Array]) -> Any:
            remaining = iter(slices)
            return looped(*(next(remaining) if own else whole for own, whole in zip(batched, arguments, strict=True)))

        mapped = list(itertools.compress(arguments, batched))
        results = lax.map(one, mapped) if mapped else function(*arguments)
        return results, jax.tree.map(lambda _: bool(mapped), results)

    return looped
