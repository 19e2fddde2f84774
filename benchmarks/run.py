"""Run the benchmark that a file in configs/benchmarks describes. Print its figures, and save them as JSON."""

import argparse
import compileall
import importlib.metadata
import inspect
import json
import os
import platform
import re
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import psutil

import jaxfrk
from benchmarks.measure import Rows
from jaxfrk.fitting.devices import on_devices

_PACKAGES = "jaxfrk", "jax", "jaxlib", "numpy", "scipy", "pandas", "pyarrow", "gpboost"
_ON_DEMAND = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}  # in case this process does hold one


def machine() -> dict[str, Any]:
    """Describe the hardware and the software. Another process asks JAX, so that this one holds no accelerator."""
    program = "import jax, json; print(json.dumps([device.device_kind for device in jax.devices()]))"
    cpu = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpu.read_text()) if cpu.is_file() else None
    installed = {each.name: each.version for each in importlib.metadata.distributions()}
    return {
        "processor": named[1] if named else platform.processor(),
        "cores": os.cpu_count(),
        "memory GB": round(psutil.virtual_memory().total / 1e9, 1),
        "devices": json.loads(subprocess.check_output([sys.executable, "-c", program], env=os.environ | _ON_DEMAND)),
        "system": f"{platform.system()} {platform.machine()}",
        "versions": {"python": platform.python_version()} | {name: installed.get(name) for name in _PACKAGES},
    }


def figures_of(task: str, folder: Path, devices: str | None, dtype: str, settings: dict[str, Any]) -> Rows:
    """Call a function of this package. It gets the folder, the devices and the dtype if it asks for them."""
    module, _, name = task.rpartition(".")
    function = getattr(importlib.import_module(f"benchmarks.{module}"), name)
    asked, offered = inspect.signature(function).parameters, {"folder": folder, "devices": devices, "dtype": dtype}
    if dtype != "float64" and "dtype" not in asked:
        raise SystemExit(f"{task} runs only in float64.")
    with on_devices(None if "devices" in asked else devices):
        yield from function(**{key: value for key, value in offered.items() if key in asked}, **settings)


def run(config: Path, changes: Sequence[str], devices: str | None, dtype: str, out: Path) -> None:
    """Run one task."""
    settings = tomllib.loads(config.read_text(encoding="utf-8")) | tomllib.loads("\n".join(changes))
    report = {"config": dict(settings), "devices": devices, "dtype": dtype, "machine": machine(), "results": {}}
    compileall.compile_dir(Path(jaxfrk.__file__).parent, quiet=2)  # as any installed package is
    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        for name, figures in figures_of(settings.pop("task"), Path(folder), devices, dtype, settings):
            print(f"Finished: {name}", flush=True)
            report["results"][name] = {key: float(value) for key, value in figures.items()}
            out.write_text(json.dumps(report, indent=2), encoding="utf-8")
    table = pd.DataFrame(report["results"]).T
    for peer in table.index[table.index.str.startswith("GPBoost")]:
        table[f"time / {peer}"] = table.seconds / table.seconds[peer]
    print(table.to_string(float_format="{:.4g}".format), f"Saved to {out}", sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="Changes a setting.")
    parser.add_argument("--devices", help="As for `jaxfrk fit`, such as gpu.")
    parser.add_argument("--dtype", default="float64", choices=["float64", "float32"])
    parser.add_argument("--out", type=Path, help="By default results/NAME.json.")
    given = parser.parse_args()
    run(given.config, given.set, given.devices, given.dtype, given.out or Path("results", f"{given.config.stem}.json"))
