"""Compiler options for the large programs of a fit, whose compilation takes longer than their work."""

import functools
from collections.abc import Callable
from typing import Any

import jax

_SMALL = 30_000  # functions and rows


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
