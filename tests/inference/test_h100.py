"""Every path compiles with XLA's real compiler for an H100, and none steps through the rows. `make gpu` runs these."""

import jax
import numpy as np
import pytest

import jaxfrk
from benchmarks import accelerator
from jaxfrk import core
from jaxfrk.linalg.compiling import FOR_GPU, Program
from tests.fitting.test_stacks import side_by_side
from tests.inference.test_lowering import PATHS
from tests.problems import survey

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not accelerator.available(), reason="needs JAX's CUDA plugin")]
ROWS = 300
# Each of these fits runs programs that the pure functions do not.
FITS = {
    "neighbours": ("z ~ depth", {}),
    "counts": ("count ~ depth", {"family": "poisson", "resolution": 0.2}),
    "propagation": ("count ~ depth", {"family": "poisson"}),
    "batch": ("z ~ depth", {"by": "half"}),
    "NUTS": ("z ~ 1", {"resolution": 0.1, "method": core.NUTS(1, 50, 50)}),
    "adaptive": ("z ~ 1", {"method": core.Adaptive(chains=1, warmup=10, draws=10)}),
    "warp": ("z ~ 1", {"warp": "auto", "resolution": 0.2}),
    "stream": ("z ~ 1", {"stream": True, "resolution": 0.2}),
}


def test_the_report_sees_a_loop_over_rows():
    found = accelerator.report(lambda x: jax.lax.map(jax.numpy.sort, x), np.ones((ROWS, 5)))
    assert found.launches >= found.longest_loop == ROWS


@pytest.mark.parametrize("path", PATHS)
def test_the_core_compiles(path):
    function, inputs = PATHS[path]
    model, data = inputs()
    found = accelerator.report(lambda *both: jax.tree.leaves(function(*both)), model, data, options=FOR_GPU)
    assert found.launches > 0
    assert found.longest_loop < len(data.response)


@pytest.mark.filterwarnings("ignore:The chains cannot be trusted")
@pytest.mark.parametrize("kind", FITS)
def test_the_programs_of_a_fit_compile(kind, monkeypatch):
    programs, prepare = {}, Program._prepare

    def recording(self, static, leaves, structure):
        programs[self._function, static[:1] if kind == "batch" else ()] = self._flat(static, structure, []), leaves
        return prepare(self, static, leaves, structure)

    monkeypatch.setattr(Program, "_prepare", recording)
    table, (formula, options) = survey(ROWS), FITS[kind]
    table["half"] = np.arange(ROWS) % 2
    if kind == "batch":
        side_by_side(monkeypatch)
    table["count"] = np.random.default_rng(0).poisson(np.exp(table.truth - 5))
    fitted = jaxfrk.fit(formula, table, "x" if kind == "warp" else ("x", "y"), **options)
    fitted.predict(table)
    fitted.simulate(table, 2, "observation")
    monkeypatch.undo()
    assert len(programs) > 2
    for function, (flat, leaves) in programs.items():
        assert accelerator.report(flat, *leaves, options=FOR_GPU).longest_loop < ROWS / 2, function


def test_rows_beyond_a_chunk_of_a_cpu_take_no_more_launches():
    def launches(rows):
        basis = core.Splines.covering([0], [1], 0.1)
        model = core.Model(basis, core.Lattice([basis.grids[0].shape]), core.Noise(error=0.1))
        data = core.Data(np.zeros((rows, 1)), np.zeros(rows))
        return accelerator.report(jax.grad(core.log_likelihood), model, data).launches

    assert launches(200_000) < launches(2000) + 20
