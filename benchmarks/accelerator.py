"""What XLA's compiler for an NVIDIA H100 makes of a function. It needs no GPU, runs nothing and gives no time."""

import importlib.util
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax.experimental import topologies

import jaxfrk
from benchmarks.datasets import locate
from benchmarks.measure import Rows
from benchmarks.simulations import groups
from jaxfrk import core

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
    """Report on a data set's model with each engine, and on a batch of small fits."""
    if not available():
        raise SystemExit("This needs JAX's CUDA plugin, but no GPU. Run `make gpu`, and set PYTHONPATH=.venv/cuda.")
    train, small = pd.read_csv(locate(data)[0]), groups(1, sites)
    x, y, response = train.columns[:3]
    for engine, neighbours in ("lattice", 0), ("neighbours", "auto"):
        fit = jaxfrk.fit(f"{response} ~ {x} + {y}", train, (x, y), neighbours=neighbours)
        one = jaxfrk.fit("z ~ x + y", small, ("x", "y"), neighbours=neighbours)
        rows = np.arange(predictions) % len(train)
        points = core.Points(fit.data.coords[rows], fit.data.covariates[rows])
        batch = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (fits, *leaf.shape)), one.data)
        tasks = {
            "gradient": (jax.value_and_grad(core.log_likelihood), fit.model, fit.data),
            f"{predictions:,} predictions": (core.predict, fit.model, fit.data, points),
            f"{fits:,} fits": (jax.vmap(core.estimate, (None, 0)), one.model, batch),
        }
        with jax.enable_x64(True):
            found = {name: report(*task)._asdict() for name, task in tasks.items()}
        yield from ((f"{engine}, {name}", figures) for name, figures in found.items())
