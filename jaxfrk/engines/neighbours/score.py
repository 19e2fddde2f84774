"""The gradient of the log-likelihood of some blocks, and their Fisher information, for any kernel (Guinness, 2021)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfrk.engines.neighbours.covariance import Covariance, Rows, gather
from jaxfrk.engines.neighbours.sites import OrderedSites
from jaxfrk.linalg.arrays import AnyArray, einsum, matmul, namespace
from jaxfrk.linalg.decompositions import inverse_cholesky
from jaxfrk.linalg.loops import Loop, chunk_of

_FEWEST_PROBES = 32
_USUAL_PARAMETERS = 32
_FEWEST_PARTS = 9  # XLA fuses a concatenation of fewer into a loop that it cannot vectorise, which is thrice as slow


class Score(NamedTuple):
    """The gradient and the information, in the `values` of a covariance's kernel and then its `noise`."""

    gradient: Float[AnyArray, " k"]
    information: Float[AnyArray, "k k"]


def score(
    covariance: Covariance,
    sites: OrderedSites,
    blocks: Int[AnyArray, "k m"],
    tile: int,
    moments: Float[AnyArray, "c c"],
) -> Score:
    """Sum over blocks, given the `second_moments` of the coefficients.

    The gradient is exact. The information sums over the rows of a tile, and one combination of them stands for that
    sum in each block. Few blocks are repeated with orthogonal combinations, of which `tile` give the sum exactly.
    """
    repeats = min(-(-_FEWEST_PROBES // len(blocks)), tile)
    items = namespace(blocks).repeat(blocks, repeats, axis=0), _probes(repeats * len(blocks), tile, moments.dtype)
    totals = _score((covariance, *sites.on_device, moments), items, _chunk(covariance, blocks))[0]
    return Score(totals.gradient / repeats, totals.information / repeats)


def prepare_score(covariance: Covariance, sites: OrderedSites, blocks: Int[np.ndarray, "k m"], tile: int) -> None:
    """Begin to compile what `score` will need."""
    dtype, c = sites.columns.dtype, sites.columns.shape[1]
    shared, items = (covariance, *sites.on_device, np.empty((c, c), dtype)), (blocks, _probes(len(blocks), tile, dtype))
    _score.prepare(shared, items, _chunk(covariance, blocks))


def _chunk(covariance: Covariance, blocks: Int[AnyArray, "k m"]) -> int:
    """Take fewer blocks at once if the kernel has very many parameters, since each needs a matrix."""
    return chunk_of(blocks.shape[1] ** 2 * (1 + len(covariance.kernel.values) // _USUAL_PARAMETERS))


def _probes(count: int, tile: int, dtype: np.dtype) -> Float[np.ndarray, "count tile"]:
    """Return the rows of Hartley's matrix in turn, which are orthogonal and have a mean square of 1."""
    angles = 2 * np.pi * np.outer(np.arange(tile), np.arange(tile)) / tile
    return (np.cos(angles) + np.sin(angles)).astype(dtype)[np.arange(count) % tile]


@Loop
def _score(
    covariance: Covariance, rows: Rows, columns: Array, moments: Array, items: tuple[Array, Array]
) -> tuple[Score, None]:
    def one(block: Array, probe: Array) -> tuple[Array, Array]:
        (matrix, parts), tile = covariance.within_and_slopes(rows.at(block)), len(probe)
        slopes, count = jnp.concatenate(parts + parts[-1:] * (_FEWEST_PARTS - len(parts))), sum(map(len, parts))
        root = jnp.where(block[None] < 0, 0, inverse_cholesky(matrix))
        weights, block_columns = root[-tile:], gather(columns, block)
        # A change in the covariance of the tile with its past counts twice, and one within the tile once.
        counted = np.where(np.arange(len(block)) < len(block) - tile, 2, 1).astype(root.dtype)
        weighted = matmul(matmul(matmul(weights, block_columns), moments), block_columns.T)
        pulls = (matmul(matmul(weighted, root.T) * counted[None], root) - weights) / 2
        along_probe = matmul(slopes.reshape(-1, len(block)), matmul(probe, weights)).reshape(len(slopes), -1)
        if tile == 1:
            gradient = matmul(along_probe, pulls[0])
        else:
            gradient = matmul(slopes.reshape(len(slopes), -1), matmul(weights.T, pulls).ravel())
        return gradient[:count], matmul(along_probe[:count], root.T) * np.sqrt(counted / 2)[None]

    gradients, roots = jax.vmap(one)(*items)
    return Score(gradients.sum(axis=0), einsum("bjm,bkm->bjk", roots, roots).sum(axis=0)), None
