"""The sparse solver beside SciPy's and CHOLMOD, on the posterior precision of two lattices with two sites to a cell."""

import json
import subprocess
import time
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from benchmarks.measure import Rows
from jaxfrk import core
from jaxfrk.engines.lattices.solving import data_sums
from jaxfrk.linalg.compiling import Program
from jaxfrk.process import computing


def sizes(folder: Path, dtype: str, cells: Sequence[int], cholmod: str = "") -> Rows:
    """Factorise matrices of several sizes. `cholmod` is a Python that has scikit-sparse."""
    with computing():
        yield from ((f"{count} cells across", compare(count, dtype, folder, cholmod)) for count in cells)


def compare(cells: int, dtype: str, folder: Path, cholmod: str) -> dict[str, float]:
    """Return the best of three times for each, and how far their log-determinants differ."""
    basis, sites = core.Splines.covering([0, 0], [1, 1], 1 / cells, (1, max(cells // 12, 4))), 2 * cells**2
    model = core.Model(
        basis, core.Lattice([grid.shape for grid in basis.grids]), core.Noise(error=0.1), solver="sparse"
    )
    data = core.Data(np.random.default_rng(0).random((sites, 2)), np.zeros(sites))
    with jax.enable_x64(dtype == "float64"):
        started = time.perf_counter()
        plan = model.planner().plan
        results = {"functions": basis.size, "planning": time.perf_counter() - started}
        entries = data_sums(plan, model, data).system(plan, model.prior.coefficients())
        arguments, started = jax.device_put((plan.solver, entries)), time.perf_counter()
        log_det, inverse = (Program(f).prepare(*arguments) for f in (_log_det, _inverse))
        wait([log_det.executable, inverse.executable])
        results["compiling"] = time.perf_counter() - started
        results["factor"], ours = _best(lambda: float(log_det(*arguments)))
        results["factor and selected inverse"], _ = _best(lambda: inverse(*arguments).block_until_ready())
    pairs = plan.solver.pattern
    upper = scipy.sparse.csc_array((np.asarray(entries, float), (pairs.rows, pairs.columns)))
    matrix = (upper + scipy.sparse.triu(upper, 1).T).tocsc()
    symmetric = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    results["SuperLU, with its ordering"], theirs = _best(lambda: splu(matrix, **symmetric))
    log_dets = [np.log(theirs.U.diagonal()).sum()]
    if cholmod:
        scipy.sparse.save_npz(path := folder / "matrix.npz", matrix, compressed=False)
        command = [cholmod, "-I", str(Path(__file__).with_name("cholmod_run.py")), str(path)]
        results["CHOLMOD"], *found = json.loads(subprocess.check_output(command))
        log_dets += found
    return results | {"relative difference": np.abs(ours / np.array(log_dets) - 1).max()}


def _log_det(solver: Any, entries: jax.Array) -> jax.Array:
    return solver.factor(entries).log_det()


def _inverse(solver: Any, entries: jax.Array) -> jax.Array:
    return solver.factor(entries).inverse_entries()


def _best(function: Callable[[], Any]) -> tuple[float, Any]:
    times = []
    for _ in range(3):
        started, result = time.perf_counter(), function()
        times.append(time.perf_counter() - started)
    return min(times), result
