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

_FEWEST_PROBES, _ROWS_PER_PROBE = 32, 8
_USUAL_PARAMETERS = 32
_FEWEST_PARTS = 9  # XLA fuses a concatenation of fewer into a loop that it cannot vectorise, which is thrice as slow


class Score(NamedTuple):
    """The gradient and the information, in a covariance's parameters, each measured in its one of the `units`."""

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

    The gradient is exact. The information sums over the rows of a tile, and a few combinations of them, the probes,
    stand for that sum in each block. Few blocks are repeated with orthogonal probes, of which `tile` give it exactly.
    """
    xp, per_block = namespace(blocks), _probes_per_block(tile)
    count, most = xp.sum(blocks[:, -tile] >= 0), tile // per_block  # any other blocks only pad
    repeats = xp.clip(-(-_FEWEST_PROBES // xp.maximum(count * per_block, 1)), 1, most)
    most_items = max(len(blocks), min(most * len(blocks), 2 * _FEWEST_PROBES // per_block))
    places = xp.arange(count * repeats if xp is np else most_items)
    repeated = xp.where((places < count * repeats)[:, None], gather(blocks, places // repeats % len(blocks)), -1)
    items = repeated, probes_for(len(places), tile, moments.dtype)
    totals = _score((covariance, *sites.on_device, moments), items, _chunk(covariance, blocks))[0]
    return Score._make(total / repeats.astype(total.dtype) for total in totals)


def prepare_score(covariance: Covariance, sites: OrderedSites, blocks: Int[np.ndarray, "k m"], tile: int) -> None:
    """Begin to compile what `score` will need."""
    dtype, c = sites.columns.dtype, sites.columns.shape[1]
    shared, items = (
        (covariance, *sites.on_device, np.empty((c, c), dtype)),
        (blocks, probes_for(len(blocks), tile, dtype)),
    )
    _score.prepare(shared, items, _chunk(covariance, blocks))


def _chunk(covariance: Covariance, blocks: Int[AnyArray, "k m"]) -> int:
    """Take fewer blocks at once if the kernel has very many parameters, since each needs a matrix."""
    return chunk_of(blocks.shape[1] ** 2 * (1 + len(covariance.kernel.values) // _USUAL_PARAMETERS))


def _probes_per_block(tile: int) -> int:
    return max(tile // _ROWS_PER_PROBE, 1)


def probes_for(count: int, tile: int, dtype: np.dtype) -> Float[np.ndarray, "count probes tile"]:
    """Return the rows of Hartley's matrix in turn, which are orthogonal. A block's have squares that add up to 1."""
    angles, per_block = 2 * np.pi * np.outer(np.arange(tile), np.arange(tile)) / tile, _probes_per_block(tile)
    hartley = (np.cos(angles) + np.sin(angles)) / np.sqrt(per_block)
    return hartley.astype(dtype)[np.arange(count * per_block).reshape(count, per_block) % tile]


@Loop
def _score(
    covariance: Covariance, rows: Rows, columns: Array, moments: Array, items: tuple[Array, Array]
) -> tuple[Score, None]:
    def one(block: Array, probes: Array) -> tuple[Array, Array]:
        (matrix, parts), tile = covariance.within_and_slopes(rows.at(block)), probes.shape[1]
        slopes, count = jnp.concatenate(parts + parts[-1:] * (_FEWEST_PARTS - len(parts))), sum(map(len, parts))
        root = jnp.where(block[None] < 0, 0, inverse_cholesky(matrix))
        weights, block_columns = root[-tile:], gather(columns, block)
        # A change in the covariance of the tile with its past counts twice, and one within the tile once.
        counted = np.where(np.arange(len(block)) < len(block) - tile, 2, 1).astype(root.dtype)
        weighted = matmul(matmul(matmul(weights, block_columns), moments), block_columns.T)
        pulls = (matmul(matmul(weighted, root.T) * counted[None], root) - weights) / 2
        directions = matmul(probes, weights).T
        along_probes = matmul(slopes.reshape(-1, len(block)), directions[:, 0] if len(probes) == 1 else directions)
        along_probes = along_probes.reshape(len(slopes), len(block), -1).mT
        if tile == 1:
            gradient = matmul(along_probes[:, 0], pulls[0])
        else:
            gradient = matmul(slopes.reshape(len(slopes), -1), matmul(weights.T, pulls).ravel())
        whitened = matmul(along_probes[:count].reshape(-1, len(block)), root.T) * np.sqrt(counted / 2)[None]
        return gradient[:count] * covariance.units, whitened.reshape(count, -1) * covariance.units[:, None]

    gradients, roots = jax.vmap(one)(*items)
    return Score(gradients.sum(axis=0), einsum("bjm,bkm->bjk", roots, roots).sum(axis=0)), None
