"""What differs between a CPU and an accelerator, above all the size of a chunk."""

import functools
from collections.abc import Callable
from typing import Any

import jax

_WIDER = 256  # A CPU's chunk should stay in its cache, and an accelerator's should fill it.

# Set while a program is traced for one known platform.
tracing_for = jax.make_user_context(default_value=None)


def current_device() -> Any:
    """Return the device on which work that is not sharded runs."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def chunk_scale(wider: int = _WIDER) -> int:
    """Return how many times larger than a CPU's a chunk is on the current device: `wider` on an accelerator, else 1."""
    return 1 if current_device().platform == "cpu" else wider


def by_platform(on_cpu: Callable[..., Any], elsewhere: Callable[..., Any], *arguments: Any) -> Any:
    """Call one of two functions. A caller's own `jit` may be compiled for any platform, so there both are traced."""
    if tracing_for.value is None:
        return jax.lax.platform_dependent(*arguments, cpu=on_cpu, default=elsewhere)
    return (on_cpu if tracing_for.value == "cpu" else elsewhere)(*arguments)


def in_chunks(function: Callable[[int], Any], count: int, size: int, wider: int = _WIDER) -> Any:
    """Call a function with the size of a chunk of `count` rows.

    That is at most `size` on a CPU, and at most `wider` times as much on an accelerator.
    """
    if count <= size:
        return function(max(count, 1))
    return by_platform(*(functools.partial(function, -(-count // -(-count // x))) for x in (size, size * wider)))
