"""Many fits, a chunk at a time. Members of one shape share a plan and a compiled program."""

import collections
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfrk.engines.lattices.model import Model
from jaxfrk.engines.lattices.plan import Plan
from jaxfrk.inference.checkpoints import Checkpoint
from jaxfrk.inference.estimate import planned_estimate
from jaxfrk.inference.loop import AbstractMethod, Estimate, unpadded
from jaxfrk.linalg.arrays import ladder
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.sharding import over_shards, shard_count, workers
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data
from jaxfrk.models.padding import padded, padded_rows

_AHEAD = 1024  # members that wait for a thread, so that the host goes on while a program compiles
_DESIGN = "coords", "covariates", "std", "site", "fine_scale_weight", "source", "mask"


class Member(NamedTuple):
    """One fit to point data.

    Attributes:
        width: How many like it a device should fit at once.
        identity: What its checkpoint is named by.
    """

    name: Hashable
    model: Model
    data: Data
    method: AbstractMethod
    width: int
    identity: str = ""


def estimate_each(members: Iterable[Member]) -> Iterator[tuple[Hashable, Estimate]]:
    """Yield the name and the estimate of each member, in any order. The members are read as the work advances."""
    running: collections.deque[tuple[list[Member], Future[Any]]] = collections.deque()
    pool = workers()
    try:
        for chunk in _chunks(members):
            if shard_count() > 1:  # devices must meet their collectives in one order
                yield from _results(chunk, _prepared(chunk)())
                continue
            running.append((chunk, pool.submit(_prepared(chunk))))
            while running and (running[0][1].done() or len(running) > max(_AHEAD // len(chunk), 2)):
                yield from _results(running[0][0], running.popleft()[1].result())
        for chunk, stacked in running:
            yield from _results(chunk, stacked.result())
    finally:
        pool.shutdown(cancel_futures=True)


def _chunks(members: Iterable[Member]) -> Iterator[list[Member]]:
    waiting: dict[Hashable, list[Member]] = {}
    for member in members:
        shapes = padded_rows(member.data), *map(np.shape, jax.tree.leaves(member.model))
        kind = jax.tree.structure((member.model, member.data, member.method)), shapes
        waiting.setdefault(kind, []).append(member)
        if len(waiting[kind]) >= waiting[kind][0].width * shard_count():
            yield waiting.pop(kind)
    yield from waiting.values()


def _prepared(chunk: list[Member]) -> Callable[[], Estimate]:
    """Do here whatever depends on this thread's devices and checkpoints, and return the rest."""
    first, count = chunk[0], shard_count()
    size = min(ladder(-(-len(chunk) // count), 1), first.width) * count
    pairs = [padded(each.model, each.data) for each in chunk]
    models, datas = jax.tree.map(lambda *leaves: np.stack(leaves), *pairs, *pairs[-1:] * max(size - len(chunk), 0))
    design = {name: array for name in _DESIGN if (array := getattr(datas, name)) is not None}
    shared = {name: x[0] for name, x in design.items()} if all((x == x[0]).all() for x in design.values()) else {}
    arrays = first.model.planner().plan, first.method, models, replaced(datas, **dict.fromkeys(shared)), shared
    compiled = _estimate_chunk.prepare(*arrays)
    checkpoint = Checkpoint("members", [each.identity for each in chunk], first.method, size)
    saved = checkpoint.load(compiled.shapes)

    def run() -> Estimate:
        checkpoint.save(found := jax.tree.map(np.array, compiled(*arrays)))
        return found

    return run if saved is None else lambda: saved


@program(crowded=True)
def _estimate_chunk(plan: Plan, method: AbstractMethod, models: Model, datas: Data, shared: dict[str, Any]) -> Estimate:
    """Fit stacked members. The arrays that they have in common are `shared`, so that `vmap` works on them once."""

    def one(model: Model, data: Data) -> Estimate:
        return planned_estimate(method, plan, model, replaced(data, **shared), 1.0)

    def all_of(members: tuple[Model, Data]) -> tuple[None, Estimate]:
        if len(members[1].response) > 1:
            return None, jax.vmap(one)(*members)
        return None, jax.tree.map(lambda leaf: leaf[None], one(*jax.tree.map(lambda leaf: leaf[0], members)))

    return (functools.partial(over_shards, all_of) if shard_count() > 1 else all_of)((models, datas))[1]


def _results(chunk: list[Member], stacked: Estimate) -> Iterator[tuple[Hashable, Estimate]]:
    for place, (name, _, data, *_) in enumerate(chunk):
        yield name, unpadded(jax.tree.map(lambda leaf, place=place: leaf[place, ...], stacked), data)
