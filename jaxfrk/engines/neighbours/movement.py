"""The log-likelihood of some blocks, with its gradient and Fisher information, when parameters move the points too."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfrk.engines.neighbours.covariance import Covariance, Rows, gather
from jaxfrk.engines.neighbours.score import probes_for
from jaxfrk.linalg.arrays import matmul
from jaxfrk.linalg.decompositions import inverse_cholesky
from jaxfrk.linalg.loops import Loop

TILE, NEIGHBOURS = 8, 24
_FEWEST_PROBES = 256
_AT_ONCE = 8  # blocks, on a CPU


class Moved(NamedTuple):
    """The parameters are those of the covariance, in its `units`, and then those that move the points."""

    log_likelihood: Any
    gradient: Float[np.ndarray, " k"]
    information: Float[np.ndarray, "k k"]


def measure_moved(
    covariance: Covariance,
    rows: Rows,
    residual: Float[np.ndarray, " sites"],
    slopes: Float[np.ndarray, "sites changed k"],
    changed: tuple[int, ...],
    blocks: Int[np.ndarray, "k m"],
) -> Moved:
    """Sum over blocks, given the `slopes` of the `changed` axes of each point. Probes give the information."""
    repeats = int(np.clip(-(-_FEWEST_PROBES // len(blocks)), 1, TILE))
    items = np.repeat(blocks, repeats, axis=0), probes_for(repeats * len(blocks), TILE, residual.dtype)[:, 0]
    totals = _measure((covariance, rows, residual, slopes), items, _AT_ONCE, changed=changed)[0]
    return Moved._make(np.asarray(total, float) / repeats for total in totals)


@Loop
def _measure(
    covariance: Covariance,
    rows: Rows,
    residual: Array,
    slopes: Array,
    items: tuple[Array, Array],
    *,
    changed: tuple[int, ...],
) -> tuple[Moved, None]:
    def one(block: Array, probe: Array) -> tuple[Array, Array, Array]:
        own, m = rows.at(block), len(block)
        matrix, parts = covariance.within_and_slopes(own)
        by_parameter = jnp.concatenate(parts) * covariance.units[:, None, None]

        def along(axis: int) -> Array:
            """Differentiate each entry in one axis of the point of its row."""
            step = jnp.zeros_like(own.points).at[:, axis].set(1)
            return jax.jvp(lambda x: covariance.between(own._replace(points=x), own), (own.points,), (step,))[1]

        by_axis, moves = list(map(along, changed)), gather(slopes, block).swapaxes(0, 1).reshape(-1, slopes.shape[2])
        whole = inverse_cholesky(matrix)
        root, values = jnp.where(block[None] < 0, 0, whole), gather(residual, block)
        weights, whitened = root[-TILE:], matmul(root, values)
        # A change in the covariance of the tile with its past counts twice, and one within the tile once.
        counted = np.where(np.arange(m) < m - TILE, 2, 1).astype(root.dtype)
        pulled = jnp.outer(matmul(whitened[-TILE:], weights), matmul(whitened * counted, root))
        pulls = (pulled - matmul(weights.T, weights)) / 2
        by_points = jnp.concatenate([jnp.sum(each * (pulls + pulls.T), axis=1) for each in by_axis])
        gradient = jnp.append(matmul(by_parameter.reshape(-1, m * m), pulls.ravel()), matmul(by_points, moves))

        direction, scaled = matmul(probe, weights), root * np.sqrt(counted / 2)[:, None]
        mixing = jnp.concatenate([jnp.diag(matmul(x, direction)) + x.T * direction[None] for x in by_axis], axis=1)
        roots = matmul(scaled, matmul(by_parameter, direction).T), matmul(matmul(scaled, mixing), moves)
        value = jnp.sum(jnp.log(jnp.diagonal(whole)[-TILE:]) - whitened[-TILE:] ** 2 / 2)
        return value, gradient, jnp.concatenate(roots, axis=1)

    values, gradients, roots = jax.vmap(one)(*items)
    roots = roots.reshape(-1, roots.shape[2])
    return Moved(values.sum(), gradients.sum(axis=0), matmul(roots.T, roots)), None  # type: ignore[arg-type]
