"""The sums that the likelihood needs, from blocks: each is a tile of sites, given some earlier ones.

With R the inverse of the Cholesky factor of a block's covariance, and U' its rows for the tile, D⁻¹ = Σ UU' stands for
the inverse of the covariance of ξ + ε in Woodbury's identity.
"""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfrk.engines.neighbours.covariance import Covariance, Rows, gather
from jaxfrk.engines.neighbours.sites import OrderedSites, Repeats
from jaxfrk.linalg.arrays import AnyArray, add_at, is_tracing, matmul, namespace
from jaxfrk.linalg.compiling import Program
from jaxfrk.linalg.decompositions import last_inverse_rows
from jaxfrk.linalg.loops import Loop, chunk_of

FAR_APART = 1024  # sites, at the start of the order
_BATCHES, _MOST_SITES = 8, 2**16  # all blocks are whitened in batches, so that their weights take little memory
_ENTRIES_AT_ONCE = 2**16  # ranks in the blocks of one of `in_batches`


class Totals(NamedTuple):
    """Sums over blocks, for V = [S, X, Z − Xβ].

    Attributes:
        square: V'D⁻¹V.
        far_square: The part of it that the far-apart sites give.
        log_det: log|D|.
        count: The number of measurements behind them.
    """

    square: Float[AnyArray, "c c"]
    far_square: Float[AnyArray, "c c"]
    log_det: Any
    count: Any

    def with_repeats(self, repeats: Repeats, covariance: Covariance, share: Any = 1) -> Self:
        """Add a share of the scatter within sites. It is exact, so it counts as far apart too."""
        errors = covariance.noise[1:]
        scatter, count = share * (repeats.scatter / errors[:, None, None]).sum(axis=0), share * repeats.count.sum()
        log_det = self.log_det + share * (repeats.log_det + (repeats.count * namespace(errors).log(errors)).sum())
        return type(self)(self.square + scatter, self.far_square + scatter, log_det, self.count + count)


class Whitened(NamedTuple):
    """For each block, U' and U'V."""

    weights: Float[AnyArray, "blocks tile m"]
    columns: Float[AnyArray, "blocks tile c"]


def whiten(
    covariance: Covariance, sites: OrderedSites, blocks: Int[AnyArray, "k m"], tile: int, chunk: int | None = None
) -> tuple[Totals, Whitened]:
    """Condition the tile of each block on the rest of it, by default in a `chunk` of blocks that suits a cache."""
    return _whiten((covariance, *sites.on_device), blocks, chunk or chunk_of(blocks.shape[1] ** 2), tile=tile)


def prepare_whitening(covariance: Covariance, sites: OrderedSites, blocks: Int[np.ndarray, "k m"], tile: int) -> None:
    """Begin to compile what `whiten` will need."""
    _whiten.prepare((covariance, *sites.on_device), blocks, chunk_of(blocks.shape[1] ** 2), tile=tile)


def in_batches(blocks: Int[AnyArray, "k m"], *others: Any) -> list[Any]:
    """Cut blocks into batches whose weights take little memory, unless they or some others are being transformed."""
    if is_tracing(blocks, others):
        return [blocks]
    return np.array_split(np.asarray(blocks), -(-blocks.size // _ENTRIES_AT_ONCE))


def total_of_blocks(covariance: Covariance, sites: OrderedSites, blocks: Int[AnyArray, "k m"], tile: int) -> Totals:
    """Return the totals of `whiten` alone."""
    parts = (whiten(covariance, sites, batch, tile)[0] for batch in in_batches(blocks, covariance, sites))
    return jax.tree.map(lambda *each: sum(each), *parts)


def totals_and_pulls(
    covariance: Covariance, sites: OrderedSites, blocks: Int[AnyArray, "k m"], tile: int
) -> tuple[Totals, Float[np.ndarray, "sites c+1"]]:
    """Return the totals, and for each site D⁻¹V beside the diagonal of D⁻¹. Use it outside any transformation."""
    size, parts = -(-min(len(sites.columns) // _BATCHES, _MOST_SITES) // tile), list[Totals]()
    pulls = np.zeros((len(sites.columns), sites.columns.shape[1] + 1), sites.columns.dtype)
    for start in range(0, len(blocks), size):
        totals, whitened = whiten(covariance, sites, batch := blocks[start : start + size], tile)
        padded = jax.tree.map(lambda x: np.pad(x, [(0, size - len(x))] + [(0, 0)] * (x.ndim - 1)), (batch, whitened))
        parts, pulls = [*parts, totals], _with_pulls(pulls, *padded)
    return jax.tree.map(lambda *each: sum(each), *parts), np.asarray(pulls)


@functools.partial(Loop, chunks_per_call=64)
def _whiten(covariance: Covariance, rows: Rows, columns: Array, blocks: Array, *, tile: int) -> tuple[Totals, Whitened]:
    weights = last_inverse_rows(jax.vmap(covariance.within)(rows.at(blocks)), tile)
    log_det = -2 * jnp.sum(jnp.log(jnp.diagonal(weights[:, :, -tile:], axis1=1, axis2=2)))
    weights = jnp.where(blocks[:, None] < 0, 0, weights)
    whitened, ranks = matmul(weights, gather(columns, blocks)), blocks[:, -tile:].ravel()
    each = whitened.reshape(len(ranks), -1)
    squares = matmul(each.T, each), matmul(each.T, jnp.where(ranks[:, None] < FAR_APART, each, 0))
    return Totals(*squares, log_det, jnp.sum(ranks >= 0, dtype=each.dtype)), Whitened(weights, whitened)


@functools.partial(Program, crowded=True, in_place=True)
def _with_pulls(pulls: Array, blocks: Array, whitened: Whitened) -> Array:
    weights = whitened.weights
    added = jnp.concatenate([matmul(weights.mT, whitened.columns), jnp.sum(weights**2, axis=1)[:, :, None]], axis=2)
    return add_at(pulls, jnp.maximum(blocks, 0), added)
