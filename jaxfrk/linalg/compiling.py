"""Programs: jitted functions that are traced and compiled once, and then kept in memory and on disk."""

import collections
import contextlib
import functools
import gc
import inspect
import pickle
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxfrk.linalg import store
from jaxfrk.linalg.arrays import is_tracing
from jaxfrk.linalg.platforms import current_device, tracing_for
from jaxfrk.linalg.sharding import shard_count
from jaxfrk.process import paused_collector

FOR_GPU = {"xla_gpu_enable_triton_gemm": False}  # it finds no tiles for some of our products, which cuBLAS takes
_SMALL = 3_000_000  # numbers in the arguments
_MOST_KEPT = 512
_THREAD = "jaxfrk compiler"
_MAPPED_SHARE = 0.5
_SETTINGS: Any = jax.config
_CACHE_EVENTS = {"compile_requests_use_cache", "cache_hits"}

_kept: collections.OrderedDict[Hashable, "Compiled"] = collections.OrderedDict()
_preparing, _heard = threading.RLock(), threading.local()


class _Key(NamedTuple):
    function: Callable[..., Any]
    kind: tuple[bool, bool, bool, bool]
    static: tuple[Any, ...]
    structure: Any
    arrays: tuple[Any, ...]
    placed: tuple[Any, ...]
    mesh: Any
    device: Any
    setting: tuple[Any, ...]


class Compiled(NamedTuple):
    """A program for arguments of one shape, which may still be compiling.

    Attributes:
        shapes: Those of its results.
    """

    shapes: Any
    structure: Any
    executable: Future[Any]

    def __call__(self, *arguments: Any) -> Any:
        """Run it, without its static arguments."""
        return self.structure.unflatten(self.executable.result()(*jax.tree.leaves(arguments)))


class Program:
    """A function as `jax.jit` makes it. Outside any transformation, even its tracing is spared after the first time.

    Args:
        function: One of the package's own, which depends on nothing but its arguments.
        static: The names of those that are not arrays.
        light: Whether its arrays are so short that optimising its code would never repay the time.
        crowded: Whether threads run it side by side, so that each should keep its products to one core.
        brief: Whether, on small arrays, it compiles for longer than it runs, and mostly calls libraries.
        in_place: Whether its result may take the memory of its first argument, an array that is not used again.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        static: tuple[str, ...] = (),
        light: bool = False,
        crowded: bool = False,
        brief: bool = False,
        in_place: bool = False,
    ):
        self._function, self._static, self._kind = function, static, (light, crowded, brief, in_place)
        self._signature = inspect.signature(function)
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        static, arrays = self._split(arguments, named)
        leaves, structure = jax.tree.flatten(arrays)
        if is_tracing(leaves) or jax.debug_nans.value or _SETTINGS.jax_disable_jit:
            return jax.jit(self._function, static_argnames=self._static)(*arguments, **named)
        return self._prepare(static, leaves, structure)(leaves)

    def prepare(self, *arguments: Any, **named: Any) -> Compiled:
        """Begin to compile, on another thread, for these arguments or their shapes."""
        static, arrays = self._split(arguments, named)
        return self._prepare(static, *jax.tree.flatten(arrays))

    def as_kind(self, **changes: bool) -> "Program":
        """Return the same program, for arguments on which it is `brief` or `crowded`, or is not."""
        kind = dict(zip(("light", "crowded", "brief", "in_place"), self._kind, strict=True))
        return Program(self._function, self._static, **kind | changes)

    def _split(self, arguments: tuple[Any, ...], named: dict[str, Any]) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        if not (named or self._static):
            return (), arguments
        (bound := self._signature.bind(*arguments, **named)).apply_defaults()
        return tuple(bound.arguments.pop(name) for name in self._static), tuple(bound.arguments.values())

    def _prepare(self, static: tuple[Any, ...], leaves: list[Any], structure: Any) -> Compiled:
        placed = tuple(x.sharding if isinstance(x, jax.Array) and x.committed else None for x in leaves)
        mesh = jax.sharding.get_mesh() if shard_count() > 1 else None
        setting, arrays = (jax.enable_x64.value, jax.threefry_partitionable.value), tuple(map(jax.typeof, leaves))
        key = _Key(self._function, self._kind, static, structure, arrays, placed, mesh, current_device(), setting)
        if (found := _kept.get(key)) is None:
            with _preparing, paused_collector:
                if (found := _kept.get(key)) is None:
                    make_room()
                    name = None if mesh or any(placed) else store.name_of(key[:4], arrays)
                    found = _kept[key] = _loaded(name) or self._compile(name, key, leaves)
                    if len(_kept) > _MOST_KEPT:
                        _kept.popitem(last=False)
        return found

    def _flat(self, static: tuple[Any, ...], structure: Any, results: list[Any]) -> Callable[..., list[Any]]:
        """Return the function from leaves to leaves, which appends the structure of its results to a list."""

        def flat(*leaves: Any) -> list[Any]:
            names = (name for name in self._signature.parameters if name not in self._static)
            given = zip((*self._static, *names), (*static, *structure.unflatten(leaves)), strict=False)
            results.append(jax.tree.structure(found := self._function(**dict(given))))
            return jax.tree.leaves(found)

        flat.__name__ = self._function.__name__
        return flat

    def _compile(self, name: str | None, key: _Key, leaves: list[Any]) -> Compiled:
        flat = self._flat(key.static, key.structure, results := list[Any]())
        with tracing_for(None if any(key.placed) and key.mesh is None else current_device().platform):
            lowered = (traced := jax.jit(flat, donate_argnums=(0,) * self._kind[3]).trace(*leaves)).lower()
        options = compiler_options(sum(map(np.size, leaves)) < _SMALL, *self._kind[:3])
        shapes = [(x.shape, x.dtype, x.weak_type) for x in traced.out_info]
        executable: Future[Any] = Future()

        def complete() -> None:
            try:
                compiled, fresh = _compiled_afresh(lowered, options)
                executable.set_result(compiled)
            except BaseException as error:
                _kept.pop(key, None)
                return executable.set_exception(error)
            if name is not None and fresh:
                with contextlib.suppress(Exception):  # not every device or result can be serialised
                    code = serialize_executable.serialize(compiled)
                    store.write(name, pickle.dumps((shapes, results[0].unflatten(range(len(shapes))), code)))

        threading.Thread(target=complete, name=_THREAD).start()
        return _compiled(shapes, results[0], executable)


def program(*static: str, light: bool = False, crowded: bool = False) -> Callable[[Callable[..., Any]], Program]:
    """Return a decorator that makes a `Program`."""
    return functools.partial(Program, static=static, light=light, crowded=crowded)


def compiler_options(small: bool, light: bool = False, crowded: bool = False, brief: bool = False) -> dict[str, Any]:
    """Return what shortens the compilation of a program, or its run."""
    # Hoisting index arithmetic out of a loop saves no time here, and makes compilation half as long again.
    options: dict[str, Any] = {"xla_disable_hlo_passes": "while-loop-invariant-code-motion"}
    if (platform := current_device().platform) != "cpu":
        return options | (FOR_GPU if platform == "gpu" else {})
    options |= _if_known("xla_cpu_experimental_ynn_fusion_type", "")  # its batched products are a third slower
    if small or light or crowded:
        options |= _if_known("xla_cpu_use_fusion_emitters", False)  # the older generator compiles a quarter sooner
    if crowded:  # splitting a loop among threads that are all busy only costs time
        options["xla_disable_hlo_passes"] += ",cpu-parallel-task-assigner"
    if small and brief:
        options |= {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
    if crowded or (small and light):
        options |= {"xla_backend_optimization_level": 0 if light else 2, "xla_llvm_disable_expensive_passes": True}
        options |= _if_known("xla_cpu_parallel_codegen_split_count", 1)
        options |= _if_known("xla_cpu_multi_thread_eigen", False)
        options |= _if_known("xla_cpu_enable_concurrency_optimized_scheduler", False)
    return options


def finish() -> None:
    """Wait until all programs are compiled and saved. A process does that anyway before it ends."""
    for thread in threading.enumerate():
        if thread.name == _THREAD:
            thread.join()


def make_room() -> bool:
    """Drop all compiled programs if they hold half of the memory mappings that Linux allows, and say so.

    A program for the CPU takes hundreds of mappings, and XLA aborts the process when none is left.
    """
    try:
        used, most = Path("/proc/self/maps").read_bytes().count(b"\n"), Path("/proc/sys/vm/max_map_count").read_text()
    except OSError:
        return False
    if crowded := used > int(most) * _MAPPED_SHARE:
        _kept.clear()
        jax.clear_caches()
        gc.collect()
    return crowded


def _compiled_afresh(lowered: Any, options: dict[str, Any]) -> tuple[Any, bool]:
    """Compile, and say whether that surely did not come from JAX's own cache. Such a program is saved without code."""
    if not (_SETTINGS.jax_compilation_cache_dir and _SETTINGS.jax_enable_compilation_cache):
        return lowered.compile(options), True
    _listen()
    _heard.events = events = set[str]()
    return lowered.compile(options), events & _CACHE_EVENTS == {"compile_requests_use_cache"}


@functools.cache
def _listen() -> None:
    def hear(event: str, **_: Any) -> None:
        getattr(_heard, "events", set[str]()).add(event.rpartition("/")[2])

    jax.monitoring.register_event_listener(hear)


def _compiled(shapes: list[Any], structure: Any, executable: Future[Any]) -> Compiled:
    leaves = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in shapes]
    return Compiled(structure.unflatten(leaves), structure, executable)


def _loaded(name: str | None) -> Compiled | None:
    if name is None or (content := store.read(name)) is None:
        return None
    _register_decompositions(device := current_device())
    executable: Future[Any] = Future()
    try:
        shapes, results, (code, inputs, outputs) = pickle.loads(content)
        executable.set_result(serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, [device]))
        return _compiled(shapes, jax.tree.structure(results), executable)
    except Exception:
        return None


@functools.cache
def _register_decompositions(device: Any) -> None:
    """JAX links LAPACK when it first lowers a call of it, and a program from the disk is never lowered."""
    jax.jit(lambda x: jax.lax.linalg.cholesky(x, symmetrize_input=False)).lower(np.ones((1, 1), np.float32))


@functools.cache
def _if_known(name: str, value: Any) -> dict[str, Any]:
    """Return an option, if this version of XLA has it."""
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except (jax.errors.JaxRuntimeError, ValueError):
        return {}
    return {name: value}
