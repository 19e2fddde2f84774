"""A call leaves the process as it was, and keeps within its memory."""

import gc
import threading
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import threadpoolctl

import jaxfrk
from jaxfrk import JaxfrkError, JaxfrkWarning, core, memory, process
from jaxfrk.errors import holding_warnings, warn
from jaxfrk.linalg import room as checks
from tests.problems import survey


def test_calls_that_overlap_restore_every_setting():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def call(entered, leave_after):
        with process.computing(), process.paused_collector, warnings.catch_warnings(action="ignore"):  # as pandas does
            entered.set()
            assert leave_after.wait(30)

    def settings():
        return threadpoolctl.threadpool_info(), list(warnings.filters), gc.isenabled()

    with ThreadPoolExecutor(2) as pool:
        before, first = settings(), pool.submit(call, first_in, second_in)
        assert first_in.wait(30)
        second = pool.submit(call, second_in, first_out)
        first.result()
        first_out.set()
        second.result()
    assert settings() == before


def test_holding_warnings_silences_no_other_thread():
    with holding_warnings() as held, ThreadPoolExecutor(1) as pool:
        warn("mine")
        with pytest.raises(JaxfrkWarning, match="theirs"):
            pool.submit(warn, "theirs").result()
    assert held == ["mine"]


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/slurm/job_7/step_0",
            {
                "slurm/job_7/memory.max": 9e9,
                "slurm/job_7/memory.current": 8.9e9,
                "slurm/job_7/memory.stat": "anon 5\ninactive_file 200000000",
                "slurm/job_7/step_0/memory.max": "max",
            },
        ),
        (
            "5:cpu:/other\n4:memory:/job_7",
            {"memory/job_7/memory.limit_in_bytes": 9e9, "memory/job_7/memory.usage_in_bytes": 8.7e9},
        ),
    ],
)
def test_the_limit_of_a_job_counts(membership, files, tmp_path, monkeypatch):
    for name, content in {"self": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content if isinstance(content, str) else f"{content:.0f}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "self")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.free_host_bytes() == 300_000_000


@pytest.mark.parametrize(("host", "expected"), [(10, 10), (500, 70)])
def test_the_host_counts_beside_a_gpu(host, expected, monkeypatch):
    gpu = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 80, "bytes_in_use": 10})
    monkeypatch.setattr(checks, "current_device", lambda: gpu)
    monkeypatch.setattr(checks, "free_host_bytes", lambda: host)
    assert checks.available_bytes() == expected


def test_too_many_draws_are_refused(fitted, on_lattice):
    for fit in (fitted, on_lattice):
        with pytest.raises(JaxfrkError, match="fewer `draws`"):
            fit.simulate(survey(), 10**11)
    for method in (core.NUTS(draws=10**12), core.Adaptive(draws=10**12)):
        with pytest.raises(JaxfrkError, match="fewer `draws`"):
            jaxfrk.fit("z ~ 1", survey(), ("x", "y"), method=method)


@pytest.mark.slow
def test_an_interrupt_stops_every_chain(monkeypatch):
    rounds = []
    monkeypatch.setattr("jaxfrk.inference.checkpoints.Checkpoint.save", lambda *_: rounds.append(1))

    def interrupt(line):
        if line.startswith("Sampling"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jaxfrk.fit("z ~ 1", survey(60), ("x", "y"), method=core.Adaptive(chains=3, draws=5000), progress=interrupt)
    assert len(rounds) < 50
