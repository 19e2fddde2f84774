"""Many fits, a chunk at a time. Members of one shape share a plan and a compiled program."""

import collections
import functools
import os
from collections.abc import Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfrk.inference.checkpoints import Checkpoint
from jaxfrk.inference.estimate import planned_estimate
from jaxfrk.inference.loop import AbstractMethod, Estimate
from jaxfrk.linalg.compiling import make_room, outermost_jit
from jaxfrk.linalg.sharding import over_shards, shard_count
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data
from jaxfrk.models.model import Model
from jaxfrk.models.plan import Plan

_FEWEST_ROWS = 64
_AHEAD = 1024  # members that wait for a thread, so that the host goes on while a program compiles
_DESIGN = "coords", "covariates", "std", "site", "fine_scale_weight", "source", "mask"


class Member(NamedTuple):
    """One fit to point data.

    Attributes:
        width: How many like it a device should fit at once.
    """

    name: Hashable
    model: Model
    data: Data
    method: AbstractMethod
    width: int


class _Program(NamedTuple):
    plan: Plan
    shapes: Any
    compiled: Future[Any]


def padded_rows(data: Data) -> int:
    """Round the length of point data up to one of a few."""
    rows = max(len(data.response), len(data.coords), _FEWEST_ROWS)
    return -(-rows // (step := min(1 << (rows - 1).bit_length(), 2**15))) * step


def estimate_each(members: Iterable[Member]) -> Iterator[tuple[Hashable, Estimate]]:
    """Yield the name and the estimate of each member, in any order. The members are read as the work advances."""
    programs: dict[Hashable, _Program] = {}
    running: collections.deque[tuple[list[Member], Future[Any]]] = collections.deque()
    # Devices must meet their collectives in one order, so shards get one thread.
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 16) if shard_count() == 1 else 1)
    try:
        for chunk in _chunks(members):
            running.append((chunk, _start(chunk, programs, pool)))
            while running and (running[0][1].done() or len(running) > max(_AHEAD // len(chunk), 2)):
                yield from _results(*running.popleft())
        while running:
            yield from _results(*running.popleft())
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


def _start(chunk: list[Member], programs: dict[Hashable, _Program], pool: ThreadPoolExecutor) -> Future[Any]:
    """Do here whatever depends on this thread's precision and devices, and leave the rest to the pool."""
    first, count = chunk[0], shard_count()
    size = min(1 << (-(-len(chunk) // count) - 1).bit_length(), first.width) * count
    pairs = [(each.model, each.data.padded(padded_rows(each.data))) for each in chunk]
    models, datas = jax.tree.map(lambda *leaves: np.stack(leaves), *pairs, *pairs[-1:] * max(size - len(chunk), 0))
    design = {name: array for name in _DESIGN if (array := getattr(datas, name)) is not None}
    shared = {name: x[0] for name, x in design.items()} if all((x == x[0]).all() for x in design.values()) else {}
    leaves, structure = jax.tree.flatten(
        arrays := (first.method, models, replaced(datas, **dict.fromkeys(shared)), shared)
    )
    if (kind := (structure, *map(np.shape, leaves))) not in programs:
        wait(each.compiled for each in list(programs.values())[:-2])  # so that they count towards the room
        if make_room():
            programs.clear()
        plan = jax.device_put(first.model.planner().plan)
        lowered = outermost_jit(_estimate_chunk, first.model.basis.size, crowded=True).lower(plan, *arrays)
        programs[kind] = _Program(plan, lowered.out_info, pool.submit(lowered.compile))
    program, checkpoint = programs[kind], Checkpoint("members", arrays)
    saved, arrays = checkpoint.load(program.shapes), jax.device_put(arrays)

    def run() -> Estimate:
        found = jax.tree.map(np.array, program.compiled.result()(program.plan, *arrays))
        checkpoint.save(found)
        return found

    return pool.submit(run if saved is None else lambda: saved)


def _estimate_chunk(plan: Plan, method: AbstractMethod, models: Model, datas: Data, shared: dict[str, Any]) -> Estimate:
    """Fit stacked members. The arrays that they have in common are `shared`, so that `vmap` works on them once."""

    def one(model: Model, data: Data) -> Estimate:
        return planned_estimate(method, plan, model, replaced(data, **shared), 1.0)

    def all_of(members: tuple[Model, Data]) -> tuple[None, Estimate]:
        if len(members[1].response) > 1:
            return None, jax.vmap(one)(*members)
        return None, jax.tree.map(lambda leaf: leaf[None], one(*jax.tree.map(lambda leaf: leaf[0], members)))

    return (functools.partial(over_shards, all_of) if shard_count() > 1 else all_of)((models, datas))[1]


def _results(chunk: list[Member], stacked: Future[Any]) -> Iterator[tuple[Hashable, Estimate]]:
    for place, (name, _, data, *_) in enumerate(chunk):
        found = jax.tree.map(lambda leaf, place=place: leaf[place, ...], stacked.result())
        if (working := found.posterior.working) is not None:
            working = working.head(len(data.response), len(data.coords))
            found = replaced(found, posterior=replaced(found.posterior, working=working))
        yield name, found
