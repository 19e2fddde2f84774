import subprocess
import sys

import jax
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxfrk
from jaxfrk import JaxfrkWarning, core
from jaxfrk.encoding import streams
from jaxfrk.inference.checkpoints import Checkpoint
from jaxfrk.linalg.compiling import Compiled
from tests.problems import survey

FORMULA, NEW = "z ~ depth + soil", survey(20, seed=1).assign(area=0)
KILLED = f"""
import os, signal, sys
import jaxfrk
from tests.problems import survey
def progress(text):
    if text.startswith("Step 2"):
        os.kill(os.getpid(), signal.SIGKILL)
jaxfrk.fit({FORMULA!r}, survey(), ("x", "y"), neighbours=0, checkpoint=sys.argv[1], progress=progress)
"""


@pytest.mark.slow
def test_a_killed_fit_resumes_to_the_same_result(on_lattice, tmp_path, request):
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path], cwd=request.config.rootpath).returncode == -9
    lines = []
    resumed = jaxfrk.fit(FORMULA, survey(), ("x", "y"), neighbours=0, checkpoint=tmp_path, progress=lines.append)
    assert lines[1].startswith(("Step 3", "Step 4"))
    assert resumed.summary() == on_lattice.summary()
    assert_frame_equal(resumed.predict(NEW), on_lattice.predict(NEW), check_exact=True)

    other = survey().assign(z=lambda table: table.z + table.x)
    assert (
        jaxfrk.fit(FORMULA, other, ("x", "y"), neighbours=0, checkpoint=tmp_path).log_likelihood
        != on_lattice.log_likelihood
    )
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:500])
    with pytest.warns(JaxfrkWarning, match="damaged"):
        assert (
            jaxfrk.fit(FORMULA, survey(), ("x", "y"), neighbours=0, checkpoint=tmp_path).summary()
            == on_lattice.summary()
        )


@pytest.mark.filterwarnings("ignore:The chains cannot be trusted")
@pytest.mark.parametrize(
    ("work", "options"),
    [
        ("sums", {"stream": True}),
        ("members", {"by": "area"}),
        ("draws", {"method": core.NUTS(chains=1, warmup=50, draws=100)}),
        ("jumps", {"method": core.Adaptive(chains=1, warmup=10, draws=20)}),
        ("warp", {"warp": "auto"}),
    ],
)
@pytest.mark.slow
def test_other_long_work_resumes(work, options, tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "_CHUNK", 30)
    monkeypatch.setattr("jaxfrk.fitting.streams._CHUNKS_PER_CHECKPOINT", 1)
    table, saves, save = pd.concat([survey(60, seed=k).assign(area=k) for k in range(2)]), [], Checkpoint.save

    def counted(self, progress):
        saves.append(self.active and self._path.name.startswith(work))
        if sum(saves) > allowed:
            raise KeyboardInterrupt
        save(self, progress)

    def fit(folder):
        saves.clear()
        return jaxfrk.fit("z ~ depth", table, "x", resolution=0.1, checkpoint=tmp_path / folder, **options)

    monkeypatch.setattr(Checkpoint, "save", counted)
    allowed = 1
    with pytest.raises(KeyboardInterrupt):
        fit("stopped")
    allowed = 1000
    resumed, remaining = fit("stopped"), sum(saves)
    whole = fit("whole")
    assert remaining == sum(saves) - 1
    assert_frame_equal(resumed.predict(NEW), whole.predict(NEW), check_exact=True)


def test_a_fit_with_neighbours_keeps_each_climb(fitted, tmp_path, monkeypatch):
    jaxfrk.fit(FORMULA, survey(), ("x", "y"), checkpoint=tmp_path)
    monkeypatch.setattr(Checkpoint, "save", lambda *_: pytest.fail("climbed again"))
    assert jaxfrk.fit(FORMULA, survey(), ("x", "y"), checkpoint=tmp_path).summary() == fitted.summary()


@pytest.mark.parametrize("options", [{}, pytest.param({"family": "gamma", "resolution": 0.2}, marks=pytest.mark.slow)])
def test_names_do_not_depend_on_the_last_bits_from_a_device(options, tmp_path, monkeypatch):
    def names(folder):
        jaxfrk.fit(FORMULA, survey(), ("x", "y"), checkpoint=tmp_path / folder, **options)
        return sorted(path.name for path in (tmp_path / folder).iterdir())

    def nudged(x):
        return x * (1 + 1e-15) if x.dtype == float else x

    steady, call = names("steady"), Compiled.__call__
    monkeypatch.setattr(Compiled, "__call__", lambda *given: jax.tree.map(nudged, call(*given)))
    assert names("nudged") == steady != []
