"""Running one function on many members of one shape, such as the fits of a batch, in a few compiled calls.

A stack is a pytree of NumPy arrays whose first axis counts the members. An accelerator takes many members side by side,
under `vmap`. A CPU takes them one after another on each of its threads, which keeps a member in the cache and lets it
stop when it is done. Several devices share the members.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfrk.linalg.arrays import ladder, lengthened
from jaxfrk.linalg.compiling import Compiled, program
from jaxfrk.linalg.loops import mostly_padding
from jaxfrk.linalg.platforms import current_device
from jaxfrk.linalg.sharding import least, over_shards, shard_count, thread_count, workers

_MOST_SIDE_BY_SIDE, _MOST_IN_TURN = 1024, 128  # members, in one call on one device
_CALLS_PER_THREAD = 4  # so that no thread is left alone with a slow call
_ASSUMED_BYTES = 2**33  # of a device that does not say


def stacked(members: Sequence[Any]) -> Any:
    """Join pytrees of one structure into a stack."""
    leaves = zip(*map(jax.tree.leaves, members), strict=True)
    return jax.tree.unflatten(jax.tree.structure(members[0]), map(np.array, leaves))


def unstacked(stack: Any) -> list[Any]:
    """Undo `stacked`."""
    leaves, structure = jax.tree.flatten(stack)
    return [jax.tree.unflatten(structure, [leaf[k, ...] for leaf in leaves]) for k in range(len(leaves[0]))]


def picked(stack: Any, which: Any) -> Any:
    """Return some members of a stack, by their numbers or by a mask."""
    return jax.tree.map(lambda leaf: leaf[which], stack)


def put(stack: Any, which: Any, members: Any) -> None:
    """Overwrite some members of a stack with those of another."""
    for leaf, new in zip(*map(jax.tree.leaves, (stack, members)), strict=True):
        leaf[which] = new


def is_side_by_side() -> bool:
    """Say whether the current device takes members under `vmap`."""
    return current_device().platform != "cpu"


def members_in_memory(bytes_each: float) -> int:
    """Return how many members an accelerator should take at once: a power of two, by its whole memory."""
    whole = least((current_device().memory_stats() or {}).get("bytes_limit", _ASSUMED_BYTES))
    return min(ladder(whole / 4 / bytes_each + 1, 2) // 2, _MOST_SIDE_BY_SIDE)


class Runner(NamedTuple):
    """Runs functions on stacks. All its calls have one `width`, so each function is compiled once.

    Attributes:
        width: The number of members that a call gives to each device.
    """

    width: int
    side_by_side: bool

    @classmethod
    def of(cls, count: int, bytes_each: float) -> Self:
        """Prepare for about `count` members, each of which needs this much memory while it is worked on."""
        most = members_in_memory(bytes_each) if is_side_by_side() else _MOST_IN_TURN
        if is_side_by_side() or shard_count() > 1:  # where the members that only pad a call are worked on too
            return cls(min(ladder(math.ceil(count / shard_count()), 1), most), is_side_by_side())
        return cls(most, False)

    def __call__(self, function: Callable[..., Any], *stacks: Any, **static: Any) -> Any:
        """Return the stack of a function's results. It is as for a `Program`, and its static arguments are keywords."""
        return jax.tree.map(lambda *parts: np.concatenate(parts), *self.in_parts(function, *stacks, **static))

    def in_parts(self, function: Callable[..., Any], *stacks: Any, **static: Any) -> Iterator[Any]:
        """Yield the results of each call in turn. On a CPU the later calls go on meanwhile."""
        compiled, leaves = self.prepare(function, *stacks, **static), jax.tree.leaves(stacks)
        count, width, on_threads = len(leaves[0]), self.width * shard_count(), self._on_threads
        size = min(width, math.ceil(count / thread_count() / _CALLS_PER_THREAD)) if on_threads else width

        def call(start: int) -> Any:
            members, length = (
                [lengthened(leaf[start : start + size], width) for leaf in leaves],
                min(size, count - start),
            )
            return jax.tree.map(lambda leaf: np.asarray(leaf)[:length], compiled(members, np.int32(length)))

        pool = workers()
        try:
            yield from (pool.map if on_threads else map)(call, range(0, count, size))
        finally:
            pool.shutdown(cancel_futures=True)

    def prepare(self, function: Callable[..., Any], *stacks: Any, **static: Any) -> Compiled:
        """Begin to compile, on another thread, for stacks of these shapes, whatever their lengths."""
        width = self.width * shard_count()
        blank = jax.tree.map(lambda leaf: np.empty((width, *leaf.shape[1:]), leaf.dtype), stacks)
        return _each_member.prepare(function, tuple(static.items()), self.side_by_side, blank, np.int32(0))

    @property
    def _on_threads(self) -> bool:
        return not self.side_by_side and shard_count() == 1


@program("function", "static", "side_by_side", crowded=True)
def _each_member(function: Any, static: Any, side_by_side: bool, stacks: Any, count: jax.Array) -> Any:
    """Run the first `count` members, or more."""
    one = jax.jit(functools.partial(function, **dict(static)))  # so that it is traced once

    def own(stacks: Any, count: Any) -> Any:
        if side_by_side:
            return jax.vmap(one)(*stacks)

        def member(place: Any) -> Any:
            return jax.tree.map(lambda array: lax.dynamic_index_in_dim(array, place, keepdims=False), stacks)

        def step(place: jax.Array, done: Any) -> Any:
            return jax.tree.map(
                lambda old, new: lax.dynamic_update_index_in_dim(old, new, place, 0), done, one(*member(place))
            )

        with mostly_padding(True):
            width, shapes = len(jax.tree.leaves(stacks)[0]), one.eval_shape(*member(0))
            blank = jax.tree.map(lambda x: jnp.zeros((width, *x.shape), x.dtype), shapes)
            return lax.fori_loop(np.int32(0), jnp.minimum(count, width), step, blank)

    if shard_count() == 1:
        return own(stacks, count)
    return over_shards(lambda part: (None, own(part, count)), stacks)[1]
