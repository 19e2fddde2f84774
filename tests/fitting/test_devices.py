import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfrk
from jaxfrk import JaxfrkError
from tests import on_devices
from tests.problems import survey

ROOT = Path(__file__).parents[2]
# The same answer could also come from every device doing all the work.
COLLECTIVES = """
import jax
from jaxfrk import core
from tests.problems import problem
jax.config.update("jax_enable_x64", True)
model, data = problem("line, known error", "dense")
function = jax.jit(jax.grad(lambda both: core.log_likelihood(*both), allow_int=True))
alone = function((model, data))
with core.sharded(jax.devices()):
    assert "all_reduce" in function.lower((model, data)).as_text()
    shared = function((model, data))
import chex
chex.assert_trees_all_close(*jax.device_get((alone, shared)), rtol=1e-8, atol=1e-8)
"""


@pytest.fixture(scope="module")
def alone():
    return on_devices.results(None)


def run(*jobs):
    """Run Python once for each pair of arguments and variables, all at once."""
    started = [subprocess.Popen([sys.executable, *job], env=os.environ | more, cwd=ROOT) for job, more in jobs]
    try:
        assert [process.wait(400) for process in started] == [0] * len(jobs)
    finally:
        for process in started:
            process.kill()


def check(path, alone, devices, processes):
    found = np.load(path)
    assert (found["devices"], found["processes"]) == (devices, processes)
    for name, expected in alone.items():
        assert_allclose(found[name], expected, rtol=1e-8, atol=1e-8, equal_nan=False, err_msg=name)


@pytest.mark.slow
def test_four_devices_give_the_answer_of_one(alone, tmp_path):
    four = {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    run((["-m", "tests.on_devices", "all", tmp_path / "out.npz"], four), (["-c", COLLECTIVES], four))
    check(tmp_path / "out.npz", alone, 4, 1)


@pytest.mark.slow
def test_two_processes_give_the_answer_of_one(alone, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    cluster = {
        "JAX_COORDINATOR_ADDRESS": address,
        "JAX_COORDINATOR_BIND_ADDRESS": address,
        "JAX_NUM_PROCESSES": "2",
        "JAX_PLATFORMS": "cpu",
    }
    outs = [tmp_path / f"{place}.npz" for place in range(2)]
    run(*((["-m", "tests.on_devices", "cluster", out], cluster | {"JAX_PROCESS_ID": out.stem}) for out in outs))
    for out in outs:
        check(out, alone, 2, 2)


@pytest.mark.parametrize(
    ("devices", "message"),
    [("tpu", r"no tpu device.*jaxfrk\[tpu\]"), (99, "cannot be met"), ("cpu:99", "cannot be met"), ("fast", "Choose")],
)
def test_an_absent_device_is_an_error(fitted, devices, message):
    with pytest.raises(JaxfrkError, match=message):
        jaxfrk.fit("z ~ 1", survey(), ("x", "y"), devices=devices)
    with pytest.raises(JaxfrkError, match=message):
        fitted.predict(survey(), devices=devices)
