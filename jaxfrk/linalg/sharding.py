"""Spreading the first axis of arrays over several devices, which may belong to several processes."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

_AXIS = "jaxfrk"
_PIECE = 2**26  # bytes that a process sends at once


@contextlib.contextmanager
def sharded(devices: Sequence[Any]) -> Iterator[None]:
    """Within this block, share every pass over rows or prediction points among these devices.

    With devices of several processes, each process must make the same calls with the same data.
    """
    local = [device for device in devices if device.process_index == jax.process_index()]
    if not local:
        raise ValueError("None of the devices belongs to this process.")
    mesh = Mesh(np.array(devices), (_AXIS,), axis_types=(AxisType.Auto,)) if len(devices) > 1 else None
    with jax.default_device(local[0]), jax.set_mesh(mesh):
        yield


def unsharded() -> contextlib.AbstractContextManager[Any]:
    """Within this block, use only the first device of this process."""
    return jax.set_mesh(None)


def shard_count() -> int:
    """Return the number of devices that share the work here. Within a shard it is 1."""
    mesh = jax.sharding.get_abstract_mesh()
    return mesh.shape[_AXIS] if _AXIS in mesh.auto_axes else 1


def over_shards(function: Callable[[Any], tuple[Any, Any]], arrays: Any) -> tuple[Any, Any]:
    """Call a function on each device's part of some arrays, padded with zeros.

    It returns totals, which are summed over the devices, and a result for each row, which every device receives.
    """
    n, count = len(jax.tree.leaves(arrays)[0]), shard_count()

    def local(whole: Any) -> tuple[Any, Any]:
        # Each device cuts out its own part. A sharded argument would make XLA shard the work around this call too.
        size = -(-n // count)
        start = jax.lax.axis_index(_AXIS) * size
        totals, results = function(jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, size), whole))
        return jax.lax.psum(totals, _AXIS), jax.lax.all_gather(results, _AXIS, tiled=True)

    arrays = jax.tree.map(lambda array: pad_rows(array, -n % count), arrays)
    mapped = jax.shard_map(local, in_specs=PartitionSpec(), out_specs=PartitionSpec(), check_vma=False)
    totals, results = mapped(arrays)
    return totals, jax.tree.map(lambda array: array[:n], results)


def shared(values: Any) -> Any:
    """Give every device the first one's copy of some arrays.

    Each works out for itself what is not sharded, and on a GPU the last bits vary. So whatever a decision rests on
    passes through here, or the devices could part ways and wait for each other for ever.
    """
    if shard_count() == 1:
        return values
    first = functools.partial(jax.tree.map, lambda array: jax.lax.all_gather(array, _AXIS)[0])
    return jax.shard_map(first, in_specs=PartitionSpec(), out_specs=PartitionSpec(), check_vma=False)(values)


def while_loop(going: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
    """Run a `lax.while_loop` with one decision to stop for all the devices."""
    if shard_count() == 1:
        return jax.lax.while_loop(going, step, state)

    def judged(state: Any) -> tuple[Any, Any]:
        return shared(going(state)), state

    return jax.lax.while_loop(lambda both: both[0], lambda both: judged(step(both[1])), judged(state))[1]


def is_cluster() -> bool:
    """Say whether the devices that share the work here belong to several processes."""
    return shard_count() > 1 and jax.sharding.get_mesh().is_multi_process


def from_every_process(message: bytes) -> list[bytes]:
    """Return the messages that the processes of a cluster give here, in the order of the processes."""
    from jax.experimental.multihost_utils import process_allgather

    with unsharded():
        lengths = process_allgather(np.array(divmod(len(message), _PIECE), np.int32)) @ np.array([_PIECE, 1])
        padded = np.frombuffer(message.ljust(max(lengths.max(), 1)), np.uint8)
        pieces = [process_allgather(padded[start : start + _PIECE]) for start in range(0, len(padded), _PIECE)]
    return [b"".join(piece[k].tobytes() for piece in pieces)[:length] for k, length in enumerate(lengths)]


def least(number: float) -> float:
    """Return the least of the numbers that the processes of a cluster give here, to seven digits."""
    if not is_cluster():
        return number
    mesh = jax.sharding.get_mesh()
    own, places = np.full(1, number, np.float32), NamedSharding(mesh, PartitionSpec(_AXIS))
    return float(jax.jit(jnp.min)(jax.make_array_from_callback((mesh.size,), places, lambda _: own)))


def pad_rows(array: Any, count: int) -> jax.Array:
    """Append rows of zeros."""
    return jnp.pad(array, [(0, count)] + [(0, 0)] * (array.ndim - 1))


@functools.cache
def thread_count() -> int:
    """Return how many threads share work on the host."""
    return min(os.cpu_count() or 1, 8)


def workers() -> ThreadPoolExecutor:
    """Return threads that compute in this one's precision and on its device."""

    def inherit(wide: bool, device: Any) -> None:
        jax.enable_x64(wide).__enter__()  # for the life of the thread
        jax.default_device(device).__enter__()

    return ThreadPoolExecutor(
        thread_count(), initializer=inherit, initargs=(jax.enable_x64.value, jax.default_device.value)
    )
