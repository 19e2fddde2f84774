"""What XLA's compiler for an NVIDIA H100 makes of a function. It needs no GPU, runs nothing and gives no time."""

import collections
import functools
import importlib.util
import re
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
import pandas as pd
from jax.experimental import topologies

import jaxfrk
from benchmarks.datasets import locate
from benchmarks.measure import Rows
from benchmarks.simulations import groups
from jaxfrk import core
from jaxfrk.linalg import platforms, stacks
from jaxfrk.linalg.compiling import FOR_GPU, Compiled, Program

_H100 = """
platform_name: "CUDA"
device_description_str: "H100"
dnn_version_info { major: 9 minor: 10 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448  shared_memory_per_core: 233472
  l2_cache_size: 52428800  device_memory_size: 80000000000  memory_bandwidth: 3350000000000
}
"""
_H100_BYTES = 60e9  # the three quarters of its memory that JAX takes
_CALLEES = re.compile(r"(?:body|to_apply|true_computation|false_computation)=%([\w.-]+)|branch_computations=\{(.*?)\}")


class Report(NamedTuple):
    """A compiled program.

    Attributes:
        launches: Kernels, library calls and copies. A loop of unknown length counts once, and a choice at its worst.
        longest_loop: Among those of a known length.
    """

    launches: int
    longest_loop: int
    scratch_gb: float


def available() -> bool:
    """Say whether JAX's CUDA plugin is installed."""
    return importlib.util.find_spec("jax_cuda12_plugin") is not None


def report(function: Callable[..., Any], *arguments: Any, options: dict[str, Any] | None = None) -> Report:
    """Compile a function for these arguments or their shapes."""
    device = topologies.get_topology_desc(platform="cuda", target_config=_H100, topology="1x1x1").devices[0]
    placed = jax.sharding.SingleDeviceSharding(device)
    types = jax.tree.map(jax.typeof, arguments)
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=placed, weak_type=x.weak_type), types
    )
    compiled = jax.jit(function).lower(*shapes).compile(options)
    bodies: dict[str, list[str]] = {}
    for line in (text := compiled.as_text()).splitlines():
        if head := re.match(r"(ENTRY )?%([\w.-]+) .*\{$", line):
            lines = bodies["" if head[1] else head[2]] = []
        elif bodies:
            lines.append(line)

    def launches(line: str) -> int:
        if re.search(r" (while|conditional|call)\(", line):
            callees = (name.strip(" %") for match in _CALLEES.findall(line) for name in "".join(match).split(","))
            return max(_trips(line), default=1) * max(sum(map(launches, bodies[name])) for name in callees)
        return bool(re.search(r" (fusion|custom-call|sort|copy)\(", line))

    scratch = compiled.memory_analysis().temp_size_in_bytes / 1e9
    return Report(sum(map(launches, bodies[""])), max(_trips(text), default=0), scratch)


def _trips(text: str) -> list[int]:
    return [int(count) for count in re.findall(r'known_trip_count":\{"n":"(\d+)', text)]


def launches(data: str, predictions: int, fits: int, sites: int) -> Rows:
    """Report on the table functions for a data set and for a batch of small fits, and on the core's gradient."""
    if not available():
        raise SystemExit("This needs JAX's CUDA plugin, but no GPU. Run `make gpu`, and set PYTHONPATH=.venv/cuda.")
    train, small = pd.read_csv(locate(data)[0]), groups(fits, sites)
    x, y, response = train.columns[:3]
    new = train.sample(predictions, replace=True, random_state=0, ignore_index=True)
    new[[x, y]] += np.random.default_rng(0).normal(size=(predictions, 2)) * train[[x, y]].std().to_numpy() / 100
    for engine, neighbours in ("lattice", 0), ("neighbours", "auto"):
        fit = functools.partial(jaxfrk.fit, f"{response} ~ {x} + {y}", train, (x, y), neighbours=neighbours)
        fitted, found = _calls_of(fit)
        yield f"{engine}, fit", found
        yield f"{engine}, {predictions:,} predictions", _calls_of(functools.partial(fitted.predict, new))[1]
        with jax.enable_x64(True):
            gradient = report(jax.value_and_grad(core.log_likelihood), fitted.model, fitted.data)
        yield f"{engine}, gradient", {"calls": 1, "launches": gradient.launches, "scratch GB": gradient.scratch_gb}
    batch = functools.partial(jaxfrk.fit, "z ~ x + y", small, ("x", "y"), by="group")
    yield f"{fits:,} fits, and their predictions", _calls_of(lambda: batch().predict(small[::5]))[1]


def _calls_of(task: Callable[[], Any]) -> tuple[Any, dict[str, float]]:
    """Run a task on the CPU in the shapes that an H100 would get, and add up the reports of the programs it calls."""
    h100 = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": _H100_BYTES})
    programs, calls, prepare, call = {}, collections.Counter[int](), Program._prepare, Compiled.__call__

    def recording(self: Program, static: Any, leaves: Any, structure: Any) -> Compiled:
        compiled = prepare(self, static, leaves, structure)
        programs[id(compiled)] = compiled, self._flat(static, structure, []), list(map(jax.typeof, leaves))
        return compiled

    def counting(self: Compiled, *arguments: Any) -> Any:
        calls[id(self)] += 1
        return call(self, *arguments)

    with (
        mock.patch.object(platforms, "current_device", return_value=h100),
        mock.patch.object(stacks, "current_device", return_value=h100),
        mock.patch.object(Program, "_prepare", recording),
        mock.patch.object(Compiled, "__call__", counting),
    ):
        result = task()
    with jax.enable_x64(True):
        reports = {key: report(programs[key][1], *map(_shape, programs[key][2]), options=FOR_GPU) for key in calls}
    total = sum(count * reports[key].launches for key, count in calls.items())
    return result, {
        "calls": calls.total(),
        "launches": total,
        "scratch GB": max(x.scratch_gb for x in reports.values()),
    }


def _shape(kind: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)
