"""Blocks of one site and its neighbours: their covariances, and each site's regression on the others."""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.engines.neighbours.scales import Scales
from jaxfrk.linalg.arrays import AnyArray, add_at, is_tracing, ladder, namespace
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.decompositions import last_inverse_row
from jaxfrk.linalg.platforms import chunk_scale, in_chunks
from jaxfrk.linalg.sharding import over_shards, pad_rows, shard_count, workers
from jaxfrk.models.data import padded_columns
from jaxfrk.models.noise import Noise

_CACHED = 2**17  # entries of the covariances of a chunk, on a CPU
_CHUNKS_PER_CALL = 2
_FEWEST_BLOCKS = 2048  # in a call, where a chunk could hold more
_NARROWEST = 22  # narrower blocks get no longer chunks, which small data would not fill


class Rows(NamedTuple):
    """Sites, or blocks of them with the site that is conditioned last.

    Attributes:
        points: Embedded.
        columns: [X, Z − Xβ].
        fine: The factor on the variance of the white part of ξ, which equal labels share.
        error: That on the variance of the error.
        label: −1 in an entry that only pads.
    """

    coords: Float[AnyArray, "*n axes"]
    points: Float[AnyArray, "*n d"]
    columns: Float[AnyArray, "*n p+1"]
    fine: Float[AnyArray, " *n"]
    error: Float[AnyArray, " *n"]
    label: Int[AnyArray, " *n"]

    def blocks(self, index: Int[AnyArray, "n m"]) -> Self:
        """Gather blocks. Their points are measured from the last, so that no precision is lost."""
        xp = namespace(self, index)
        found = type(self)._make(xp.take(leaf, xp.maximum(index, 0), axis=0) for leaf in self)
        return found._replace(points=found.points - found.points[:, -1:], label=xp.where(index < 0, -1, found.label))


class Kernel(NamedTuple):
    """The parameters in which a block's covariance has simple derivatives.

    Attributes:
        variances: Those of `Scales`.
        gram: The square of each metric.
        noise: The variances of the white part of ξ and of the error.
    """

    variances: Float[AnyArray, "scales 3"]
    gram: Float[AnyArray, "scales d d"]
    noise: Float[AnyArray, " 2"]

    @classmethod
    def of(cls, scales: Scales, noise: Noise) -> Self:
        """Convert a model's parameters."""
        xp, metrics = namespace(scales, noise), scales.metrics()
        pairs = (noise.log_fine_scale, 0), (noise.log_error, 1)
        both = xp.stack([xp.asarray(absent if log is None else xp.exp(log), metrics.dtype) for log, absent in pairs])
        return cls(scales.variances(), (metrics[:, :, :, None] * metrics[:, None]).sum(axis=2), both)

    @property
    def jitter(self) -> float:
        """The share of the variance that is added to a diagonal, so that rounding does not drive the likelihood."""
        eps = float(jnp.finfo(jax.dtypes.canonicalize_dtype(self.noise.dtype)).eps)
        return max(500 * eps, eps**0.7)

    def distances(self, a: Rows, b: Rows) -> list[Float[AnyArray, "a b"]]:
        """Return those between two sets, by each metric. On a device none is quite zero, for finite derivatives."""
        if namespace(self, a, b) is np:
            from scipy.spatial.distance import cdist  # slow to import

            roots = (vectors * np.sqrt(np.abs(values)) for values, vectors in map(np.linalg.eigh, self.gram))
            return [cdist((a.points - b.points[:1]) @ root, (b.points - b.points[:1]) @ root) for root in roots]
        steps = [x[:, None] - y[None] for x, y in zip(a.points.T, b.points.T, strict=True)]
        pairs = [(i, j, 1 if i == j else 2) for j in range(len(steps)) for i in range(j + 1)]
        squares = (sum(k * gram[i, j] * steps[i] * steps[j] for i, j, k in pairs) for gram in self.gram)
        return [jnp.sqrt(jnp.maximum(square, jnp.finfo(a.points.dtype).tiny ** 0.5)) for square in squares]

    def between(self, a: Rows, b: Rows) -> Float[AnyArray, "a b"]:
        """Return the covariance of ξ between two sets. It is zero for entries that pad."""
        xp = namespace(self, a, b)
        total = (a.label[:, None] == b.label[None]) * (self.noise[0] * a.fine[:, None])
        total = sum(map(matern, self.variances, self.distances(a, b)), total)
        return xp.where((a.label[:, None] >= 0) & (b.label[None] >= 0), total, 0)

    def covariance(self, block: Rows) -> Float[AnyArray, "m m"]:
        """Return that of ξ + ε in one block. Entries that pad are independent."""
        diagonal = self.nugget(block)
        return self.between(block, block) + jnp.eye(len(diagonal), dtype=diagonal.dtype) * diagonal[None]

    def nugget(self, rows: Rows) -> Float[AnyArray, " m"]:
        """Return what that adds to the diagonal of ξ's."""
        own = self.variances.sum() + self.noise[0] * rows.fine
        return namespace(self, rows).where(rows.label < 0, 1, self.noise[1] * rows.error + self.jitter * own)


class Whitened(NamedTuple):
    """Each site's block, and the two results of `whiten` for it."""

    index: Int[AnyArray, "n m"]  # type: ignore[assignment]
    columns: Float[AnyArray, "n c"]
    weights: Float[AnyArray, "n m"]


def matern(variances: Float[AnyArray, " 3"], h: Any) -> Any:
    """Return the covariance of one scale at some distances, which are in ranges."""
    return namespace(variances, h).exp(-h) * (variances.sum() + h * (variances[1:].sum() + h * (variances[2] / 3)))


def combined(basis: AbstractBasis, block: Rows, weights: Float[Array, "m k"]) -> Float[Array, "k c"]:
    """Return weighted sums over one block of its rows of V = [S, X, Z − Xβ]."""
    weights = jnp.where(block.label[:, None] < 0, 0, weights)
    sums = jnp.sum(weights[:, :, None] * block.columns[:, None], axis=0)
    if not basis.size:
        return sums
    index, value = jax.vmap(basis)(jnp.asarray(block.coords))
    smooth = add_at(jnp.zeros((basis.size, len(sums)), sums.dtype), index, value[:, :, None] * weights[:, None])
    return jnp.concatenate([smooth.T, sums], axis=1)


def chunk_size(width: int) -> int:
    """Return how many blocks of this width a CPU works on together: a power of two."""
    return max(1 << (_CACHED // max(width, _NARROWEST) ** 2).bit_length() >> 1, 1)


def call_size(width: int, count: int, chunks: int = _CHUNKS_PER_CALL) -> int:
    """Return how many of these blocks the host hands to one call. On a CPU that is the same for any count."""
    return min(chunks * chunk_size(width) * chunk_scale(), ladder(count, _FEWEST_BLOCKS))


def padded_trend(columns: Any, axes: tuple[int, ...] = (-1,)) -> np.ndarray:
    """Put zeros between X and the last column, so that other numbers of covariates have the same shape."""
    for axis in axes:
        p = columns.shape[axis] - 1
        columns = np.insert(columns, [p] * (padded_columns(p) - p), 0, axis)
    return columns


def whiten(
    basis: AbstractBasis, kernel: Kernel, rows: Rows, index: Int[AnyArray, "n m"], kept: int = 1
) -> tuple[Float[AnyArray, "n c"], Float[AnyArray, "n kept"]]:
    """Return u'V for each block, and the last entries of u, where u'(ξ + ε) is the last site's standardised residual.

    Outside any transformation one compiled program serves all sizes, and the host gathers for it on a few threads.
    """
    if is_tracing(basis, kernel, rows, index) or shard_count() > 1:
        return _whiten_all(basis, kernel, rows, index, kept)
    basis, kernel, rows, index = jax.device_get((basis, kernel, rows, index))
    size, own = call_size(index.shape[1], len(index)), basis.size + rows.columns.shape[1] - 1
    rows = rows._replace(columns=padded_trend(rows.columns))

    dtype = jax.dtypes.canonicalize_dtype(np.result_type(rows.points, rows.columns, kernel.noise))
    whitened, weights = (np.empty((len(index), count), dtype) for count in (own + 1, kept))

    def call(start: int) -> None:
        blocks = rows.blocks(index.take(np.arange(start, start + size), axis=0, mode="clip"))
        first, second = (x[: len(index) - start] for x in jax.device_get(_whiten_blocks(basis, kernel, blocks)))
        whitened[start : start + size], weights[start : start + size] = first[:, [*range(own), -1]], second[:, -kept:]

    with workers() as pool:
        list((pool.map if len(index) > 2 * size else map)(call, range(0, len(index), size)))
    return whitened, weights


def prepare_whitening(basis: AbstractBasis, kernel: Kernel, rows: Rows, width: int) -> None:
    """Begin to compile what `whiten` will need for a few blocks of this width."""
    if shard_count() == 1:
        one = Rows._make(leaf[:1] for leaf in rows)
        blocks = one._replace(columns=padded_trend(one.columns)).blocks(np.zeros((call_size(width, 1), width), int))
        _whiten_blocks.prepare(basis, kernel, blocks)


def _whiten_one(basis: AbstractBasis, kernel: Kernel, kept: int, block: Rows) -> tuple[Array, Array]:
    weights = last_inverse_row(kernel.covariance(block))
    return combined(basis, block, weights[:, None])[0], weights[-kept:]


@program(crowded=True)
def _whiten_blocks(basis: AbstractBasis, kernel: Kernel, blocks: Rows) -> tuple[Array, Array]:
    count, width = blocks.label.shape
    one = functools.partial(_whiten_one, basis, kernel, width)
    return in_chunks(lambda size: jax.lax.map(one, blocks, batch_size=size), count, chunk_size(width))


@program("kept")
def _whiten_all(basis: AbstractBasis, kernel: Kernel, rows: Rows, index: Array, kept: int) -> tuple[Array, Array]:
    def chunk(index: Array) -> tuple[Array, Array]:
        return jax.vmap(functools.partial(_whiten_one, basis, kernel, kept))(rows.blocks(index))

    def share(index: Array) -> tuple[None, Any]:
        def chunked(size: int) -> Any:
            padded = pad_rows(index + 1, -len(index) % size) - 1
            found = jax.lax.map(jax.checkpoint(chunk, prevent_cse=False), padded.reshape(-1, size, index.shape[1]))
            return tuple(each.reshape(-1, each.shape[2])[: len(index)] for each in found)

        return None, in_chunks(chunked, len(index), chunk_size(index.shape[1]))

    index = jax.lax.optimization_barrier(index)
    return (over_shards(share, index) if len(index) >= shard_count() > 1 else share(index))[1]
