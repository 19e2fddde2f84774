"""Check each inference path on JAX's default device against the CPU, and then time what users ask of an accelerator.

It simulates its data, needs only jaxfrk's core dependencies, and writes one JSON file. It fails if a path disagrees.
"""

import argparse
import functools
import json
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import jaxfrk
from benchmarks.run import machine
from jaxfrk import core

COORDS = "x", "y"
_CLOSE, _SAMPLED = 0.02, 1.0  # in standard deviations: how far the devices may differ, and if they take other draws


class Sizes(NamedTuple):
    """The rows of the large fit and of its predictions, and the number of small fits and their rows."""

    rows: int
    predictions: int
    fits: int
    rows_of_each: int


FULL, SMALL = Sizes(1_000_000, 1_000_000, 10_000, 500), Sizes(300, 1000, 8, 100)
# The formula, the coordinates and the options of each path.
PATHS: dict[str, tuple[str, Any, dict[str, Any]]] = {
    "neighbours": ("z ~ 1", COORDS, {}),
    "expectation propagation": ("count ~ 1", COORDS, {"family": "poisson"}),
    "a batch": ("z ~ 1", COORDS, {"by": "group"}),
    "lattices": ("z ~ 1", COORDS, {"resolution": 0.5}),
    "EM": ("z ~ 1", "x", {"method": "em", "resolution": 0.1}),
    "Laplace": ("count ~ 1", "x", {"family": "poisson", "resolution": 0.1}),
    "Kalman filter": ("z ~ 1", "x", {"time": "group", "dynamics": "scalar", "resolution": 0.1}),
    "stream": ("z ~ 1", "x", {"stream": True, "resolution": 0.1}),
    "NUTS": ("z ~ 1", "x", {"resolution": 0.1, "method": core.NUTS(1, 100, 100)}),
    "adaptive basis": ("z ~ 1", "x", {"method": core.Adaptive(chains=1, warmup=100, draws=100)}),
    "warp": ("z ~ 1", "x", {"warp": [jaxfrk.warping.Axial(0, 4)], "resolution": 0.1}),
}


def simulated(groups: int, rows: int, seed: int = 0) -> pd.DataFrame:
    """Return so many rows of each group: a sum of waves with noise, and counts whose log mean is that sum."""
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(groups), rows)
    x, y = rng.random((2, len(group)))
    field = sum(np.sin(4 * k * x + group + k) * np.cos(3 * k * y - k * k) / k for k in (1, 2, 3, 5, 8, 13, 21))
    columns = {"z": field + rng.normal(0, 0.2, len(x)), "count": rng.poisson(np.exp(1 + field)), "group": group}
    return pd.DataFrame({"x": x, "y": y} | columns)


def check(path: str, rows: int) -> dict[str, Any]:
    """Fit and predict on both devices, and return the largest difference, in the CPU's standard deviations."""
    (formula, coords, options), new = PATHS[path], simulated(8, 10, 1)
    table = simulated(8, 100) if "group" in options.values() else simulated(1, rows)
    on_cpu, here = (
        jaxfrk.fit(formula, table, coords, devices=devices, **options).predict(new, devices=devices)[["mean", "sd"]]
        for devices in ("cpu:0", None)
    )
    difference = float(np.max((here - on_cpu).abs().div(on_cpu.sd, axis=0).to_numpy()))
    allowed = _SAMPLED if isinstance(options.get("method"), core.NUTS | core.Adaptive) else _CLOSE
    return {"difference": difference, "allowed": allowed, "passed": difference <= allowed}


def times(sizes: Sizes, dtype: str) -> dict[str, dict[str, float]]:
    """Time each task twice. The first run compiles, unless the programs are on disk."""
    table, new, many = simulated(1, sizes.rows), simulated(1, sizes.predictions, 1), simulated(*sizes[2:])
    fit, found = functools.partial(jaxfrk.fit, "z ~ 1", coords=COORDS, dtype=dtype), {}

    def timed(name: str, task: Callable[[], Any]) -> Any:
        found[name] = {}
        for run in ("first seconds", "seconds"):
            started, result = time.perf_counter(), task()
            found[name][run] = time.perf_counter() - started
        return result

    fitted = timed(f"a fit of {sizes.rows:,} rows", lambda: fit(table))
    timed(f"{sizes.predictions:,} predictions", lambda: fitted.predict(new))
    with jax.enable_x64(dtype == "float64"):
        gradient, given = jax.jit(jax.grad(core.log_likelihood)), jax.device_put((fitted.model, fitted.data))
        timed("the gradient of its likelihood", lambda: jax.block_until_ready(gradient(*given)))
    started = time.perf_counter()  # once, since it takes longest
    fit(many, by="group").predict(many[::5])
    found[f"{sizes.fits:,} fits of {sizes.rows_of_each} rows"] = {"first seconds": time.perf_counter() - started}
    return found


def main(small: bool, out: Path) -> bool:
    """Run everything, and say whether all of it passed. An error in one part is recorded, and the others go on."""
    sizes, device = SMALL if small else FULL, jax.devices()[0]
    tasks = {("checks", path): functools.partial(check, path, 300 if small else 3000) for path in PATHS}
    tasks |= {("times", dtype): functools.partial(times, sizes, dtype) for dtype in ("float64", "float32")}
    report: dict[str, Any] = {"device": device.device_kind, "machine": machine(), "checks": {}, "times": {}}
    out.parent.mkdir(parents=True, exist_ok=True)
    for (part, name), task in tasks.items():
        try:
            with warnings.catch_warnings(action="ignore", category=jaxfrk.JaxfrkWarning):  # as of the short chains
                report[part][name] = task()
        except Exception as error:
            report[part][name] = {"error": repr(error), "passed": False}
        print(f"{name}: {json.dumps(report[part][name])}", flush=True)
        out.write_text(json.dumps(report, indent=2), encoding="utf-8")
    print(
        f"Saved to {out}."
        + " The default device is the CPU, so it was compared with itself." * (device.platform == "cpu")
    )
    return all(each.get("passed", True) for part in ("checks", "times") for each in report[part].values())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="Sizes that a CPU finishes in minutes.")
    parser.add_argument("--out", type=Path, default=Path("results", "accelerator.json"))
    given = parser.parse_args()
    raise SystemExit(0 if main(given.small, given.out) else 1)
