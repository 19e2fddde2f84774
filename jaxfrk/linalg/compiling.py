"""Compiling the large programs of a fit: options that shorten it, and room for the results."""

import functools
import gc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

_SMALL = 30_000  # functions and rows
_MAPPED_SHARE = 0.5


def outermost_jit(function: Callable[..., Any], size: int, static: tuple[str, ...] = (), crowded: bool = False) -> Any:
    """Jit a function that no other jitted one calls, for a model with this many functions and rows.

    If the cores are `crowded` with copies of it, each keeps its products to one thread.
    """
    return _jit(function, size < _SMALL, static, crowded)


@functools.cache
def _jit(function: Callable[..., Any], small: bool, static: tuple[str, ...], crowded: bool) -> Any:
    # Hoisting index arithmetic out of the loop saves no time here, and makes compilation half as long again.
    options: dict[str, Any] = {"xla_disable_hlo_passes": "while-loop-invariant-code-motion"}
    options |= _if_known("xla_cpu_experimental_ynn_fusion_type", "")  # its batched products are a third slower
    if small:
        options |= _if_known("xla_cpu_use_fusion_emitters", False)  # the older generator compiles a quarter sooner
    if small and crowded:
        options |= _if_known("xla_cpu_multi_thread_eigen", False)
    return jax.jit(function, static_argnames=static, compiler_options=options)


@functools.cache
def _if_known(name: str, value: Any) -> dict[str, Any]:
    """Return an option, if this version of XLA has it."""
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except (jax.errors.JaxRuntimeError, ValueError):
        return {}
    return {name: value}


def make_room() -> bool:
    """Drop JAX's compiled programs if they hold half of the memory mappings that Linux allows, and say so.

    A program for the CPU takes hundreds of mappings, and XLA aborts the process when none is left.
    """
    try:
        used, most = Path("/proc/self/maps").read_bytes().count(b"\n"), Path("/proc/sys/vm/max_map_count").read_text()
    except OSError:
        return False
    if crowded := used > int(most) * _MAPPED_SHARE:
        jax.clear_caches()
        gc.collect()
    return crowded
