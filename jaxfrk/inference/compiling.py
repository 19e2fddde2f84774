"""Compiler options for the large programs of a fit, whose compilation takes longer than their work."""

import functools
from collections.abc import Callable
from typing import Any

import jax

_SMALL = 30_000  # functions and rows


def outermost_jit(function: Callable[..., Any], size: int, static: tuple[str, ...] = ()) -> Any:
    """Jit a function that no other jitted one calls, for a model with this many functions and rows."""
    return _jit(function, size < _SMALL, static)


@functools.cache
def _jit(function: Callable[..., Any], small: bool, static: tuple[str, ...]) -> Any:
    # Hoisting index arithmetic out of the loop saves no time here, and makes compilation half as long again.
    options: dict[str, Any] = {"xla_disable_hlo_passes": "while-loop-invariant-code-motion"}
    return jax.jit(function, static_argnames=static, compiler_options=options | (_older_generator() if small else {}))


@functools.cache
def _older_generator() -> dict[str, bool]:
    """Choose the CPU code generator that compiles a quarter sooner, if this version of XLA still has it."""
    option = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None).lower().compile(dict(option))
    except (jax.errors.JaxRuntimeError, ValueError):
        return {}
    return option
