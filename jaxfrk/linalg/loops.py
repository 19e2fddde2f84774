"""Running one function over many items of one shape, such as blocks of sites: a chunk at a time, on every core."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfrk.linalg.arrays import is_tracing, ladder, namespace
from jaxfrk.linalg.compiling import Compiled, program
from jaxfrk.linalg.platforms import chunk_scale, in_chunks
from jaxfrk.linalg.sharding import over_shards, shard_count, thread_count, workers

_CACHED = 2**14  # numbers in one array of a chunk
_ACCELERATOR_SCALE = 1024  # times as many there, so that one such array takes up to 130 MB in float64
_FEWEST_SHARED = 12  # chunks, below which further threads cost more than they gain

# Set while a program is traced in which many chunks may hold nothing but padding, and skipping those pays.
mostly_padding = jax.make_user_context(default_value=False)


class Loop:
    """A function of some shared arguments and a chunk of items, which returns totals and a result for each item.

    Items that only pad a chunk hold −1 in place of integers and 0 in place of floats, and must add nothing to a total.
    Under a transformation the loop is one scan. Outside one, the host hands batches of one shape to a compiled program
    on a few threads, so that another number of items needs no compilation, and the results are NumPy's.

    Args:
        function: One of the package's own, as for a `Program`. Its static arguments are keywords.
        chunks_per_call: How many chunks a batch holds on a CPU. On an accelerator it holds one large chunk.
    """

    def __init__(self, function: Callable[..., tuple[Any, Any]], chunks_per_call: int = 32):
        self._function, self._chunks_per_call = function, chunks_per_call
        functools.update_wrapper(self, function)

    def __call__(self, shared: tuple[Any, ...], items: Any, chunk: int, **static: Any) -> tuple[Any, Any]:
        """Return the sums of the totals, and all the results. `chunk` is the number of items that suits a CPU."""
        count = len(jax.tree.leaves(items)[0])
        if is_tracing(shared, items):
            return _all_chunks(self._function, tuple(static.items()), chunk, shared, items)
        items = jax.tree.map(np.asarray, items)
        if shard_count() > 1:
            longer = _padded(items, ladder(count, 2))
            totals, results = jax.device_get(_all_chunks(self._function, tuple(static.items()), chunk, shared, longer))
            return totals, jax.tree.map(lambda result: result[:count], results)
        compiled = self._for_batches(shared, items, chunk, **static)
        chunk, chunks_per_call = self._batch_shape(chunk, count)
        threads = thread_count() if count >= _FEWEST_SHARED * chunk else 1
        size = chunk * min(chunks_per_call, math.ceil(count / chunk / threads) or 1)
        shared = jax.device_put(shared) if count > size else shared

        def call(start: int) -> tuple[Any, Any]:
            batch, length = jax.tree.map(lambda array: array[start : start + size], items), min(size, count - start)
            batch = _padded(batch, chunk * chunks_per_call)
            totals, results = jax.tree.map(np.asarray, compiled(shared, batch, np.int32(-(-length // chunk))))
            return totals, jax.tree.map(lambda result: result[:length].copy(), results)  # JAX's cannot be changed

        if count <= size:
            return call(0)
        with workers() as pool:
            each: Any = pool.map if threads > 1 else map
            totals, results = zip(*each(call, range(0, count, size)), strict=True)
        return jax.tree.map(lambda *parts: sum(parts), *totals), jax.tree.map(lambda *x: np.concatenate(x), *results)

    def prepare(self, shared: tuple[Any, ...], items: Any, chunk: int, **static: Any) -> None:
        """Begin to compile, on another thread, what a call with arguments of these shapes will need, if anything."""
        if shard_count() == 1 and not is_tracing(shared, items):
            self._for_batches(shared, items, chunk, **static)

    def _for_batches(self, shared: tuple[Any, ...], items: Any, chunk: int, **static: Any) -> Compiled:
        chunk, chunks_per_call = self._batch_shape(chunk, len(jax.tree.leaves(items)[0]))
        batch = jax.tree.map(lambda x: np.empty((chunk * chunks_per_call, *x.shape[1:]), x.dtype), items)
        return _some_chunks.prepare(self._function, tuple(static.items()), chunk, shared, batch, np.int32(0))

    def _batch_shape(self, chunk: int, count: int) -> tuple[int, int]:
        """Return the number of items in a chunk, and of chunks in a call, on this device."""
        if (scale := chunk_scale(_ACCELERATOR_SCALE)) == 1:
            return chunk, self._chunks_per_call
        return min(chunk * scale, max(ladder(count, 1), chunk)), 1


def chunk_of(numbers_per_item: int) -> int:
    """Return how many items of this size a CPU should work on together, so that they stay in its cache."""
    return ladder(_CACHED // numbers_per_item + 1, 2) // 2


def _padded(items: Any, count: int) -> Any:
    def pad(array: Any) -> Any:
        xp = namespace(array)
        filling = xp.full((count - len(array), *array.shape[1:]), -(array.dtype.kind == "i"), array.dtype)
        return xp.concatenate([array, filling]) if len(filling) else array

    return jax.tree.map(pad, items)


def _unless_padding(visit: Any, chunk: Any) -> Any:
    """Visit a chunk, unless its first array holds only −1. Its results are then those of items that only pad."""
    totals, results = visit.eval_shape(chunk)
    nothing = (
        jax.tree.map(jnp.zeros_like, totals),
        jax.tree.map(lambda x: jnp.full_like(x, -(x.dtype.kind == "i")), results),
    )
    return lax.cond(jax.tree.leaves(chunk)[0].max() >= 0, visit, lambda _: nothing, chunk)


@program("function", "static", "chunk", crowded=True)
def _some_chunks(function: Any, static: Any, chunk: int, shared: Any, items: Any, count: Array) -> tuple[Any, Any]:
    """Run the first `count` chunks."""
    visit = jax.jit(functools.partial(function, **dict(static)))  # so that it is traced once
    chunks = jax.tree.map(lambda array: array.reshape(-1, chunk, *array.shape[1:]), items)

    def chunk_at(place: Any) -> Any:
        return jax.tree.map(lambda array: lax.dynamic_index_in_dim(array, place, keepdims=False), chunks)

    def step(place: Array, done: tuple[Any, Any]) -> tuple[Any, Any]:
        totals, results = visit(*shared, chunk_at(place))
        written = jax.tree.map(lambda old, new: lax.dynamic_update_index_in_dim(old, new, place, 0), done[1], results)
        return jax.tree.map(jnp.add, done[0], totals), written

    totals, results = visit.eval_shape(*shared, chunk_at(0))
    length = len(jax.tree.leaves(chunks)[0])
    zeros = (
        jax.tree.map(jnp.zeros_like, totals),
        jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), results),
    )
    totals, results = lax.fori_loop(np.int32(0), count, step, zeros)
    return totals, jax.tree.map(lambda array: array.reshape(length * chunk, *array.shape[2:]), results)


@program("function", "static", "chunk")
def _all_chunks(function: Any, static: Any, chunk: int, shared: Any, items: Any) -> tuple[Any, Any]:
    """Run every chunk, with the items spread over any devices that share the work."""
    visit = functools.partial(function, *lax.optimization_barrier(shared), **dict(static))
    count = len(jax.tree.leaves(items)[0])

    def scanned(items: Any, size: int) -> tuple[Any, Any]:
        if (own := len(jax.tree.leaves(items)[0])) == size:
            return visit(items)
        chunks = jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), _padded(items, own + -own % size or size))
        skips = mostly_padding.value and jax.tree.leaves(items)[0].dtype.kind == "i"
        each = functools.partial(_unless_padding, jax.jit(visit)) if skips else jax.checkpoint(visit, prevent_cse=False)
        totals, results = lax.map(each, chunks)
        results = jax.tree.map(lambda x: x.reshape(len(x) * size, *x.shape[2:])[:own], results)
        return jax.tree.map(lambda parts: parts.sum(axis=0, dtype=parts.dtype), totals), results

    def share(items: Any) -> tuple[Any, Any]:
        return in_chunks(functools.partial(scanned, items), len(jax.tree.leaves(items)[0]), chunk, _ACCELERATOR_SCALE)

    items = lax.optimization_barrier(items)  # so that a compiler does not fold the gathers of constants
    if not count >= shard_count() > 1:
        return share(items)
    totals, results = over_shards(share, _padded(items, count + -count % shard_count()))
    return totals, jax.tree.map(lambda result: result[:count], results)
