import os
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfrk
from jaxfrk import JaxfrkError
from jaxfrk.defaults import memory
from jaxfrk.linalg import stacks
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

# Each process would stop at its own number, and the first to stop would leave the other waiting.
DISAGREEING = """
import sys, jax, jax.numpy as jnp, numpy as np
from jaxfrk.fitting.devices import on_devices
from jaxfrk.inference.checkpoints import Checkpoint, checkpointing
from jaxfrk.linalg.sharding import least, over_shards, while_loop
with on_devices("cluster"), checkpointing(sys.argv[1]):
    own = jax.process_index()
    assert least(5 - own) == 4
    def count(limit):
        step = lambda k: k + over_shards(lambda x: (x.sum(), None), jnp.ones(2))[0]
        return while_loop(lambda k: k < limit, step, 0.0)
    mesh = jax.sharding.get_mesh()
    limit = jax.make_array_from_callback((), jax.NamedSharding(mesh, jax.P()), lambda _: np.float32(4 + 6 * own))
    assert float(jax.jit(count)(limit)) == 4
    for name, saved, expected in ("one", None if own else 1, None), ("unlike", own, None), ("alike", 7, 7):
        if saved is not None:
            Checkpoint(name).save(saved)
        assert Checkpoint(name).load(0) == expected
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


def in_a_cluster(*jobs):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    cluster = {
        "JAX_COORDINATOR_ADDRESS": address,
        "JAX_COORDINATOR_BIND_ADDRESS": address,
        "JAX_NUM_PROCESSES": str(len(jobs)),
        "JAX_PLATFORMS": "cpu",
    }
    run(*((job, cluster | {"JAX_PROCESS_ID": str(place)}) for place, job in enumerate(jobs)))


@pytest.mark.slow
def test_two_processes_give_the_answer_of_one(alone, tmp_path):
    outs = [tmp_path / f"{place}.npz" for place in range(2)]
    in_a_cluster(*(["-m", "tests.on_devices", "cluster", out] for out in outs))
    for out in outs:
        check(out, alone, 2, 2)


@pytest.mark.slow
def test_processes_that_disagree_take_one_decision(tmp_path):
    in_a_cluster(*(["-c", DISAGREEING, tmp_path / name] for name in "ab"))


def test_the_width_of_a_batch_follows_the_whole_memory(on_lattice, monkeypatch):
    def width(limit, used):
        gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": limit, "bytes_in_use": used})
        monkeypatch.setattr(stacks, "current_device", lambda: gpu)
        return memory.members_at_once(on_lattice.model.basis, "dense", 512, 2)

    assert 1 < width(2**33, 0) == width(2**33, 2**32) == width(2**34, 0) / 2


@pytest.mark.parametrize(
    ("devices", "message"),
    [("tpu", r"no tpu device.*jaxfrk\[tpu\]"), (99, "cannot be met"), ("cpu:99", "cannot be met"), ("fast", "Choose")],
)
def test_an_absent_device_is_an_error(fitted, devices, message):
    with pytest.raises(JaxfrkError, match=message):
        jaxfrk.fit("z ~ 1", survey(), ("x", "y"), devices=devices)
    with pytest.raises(JaxfrkError, match=message):
        fitted.predict(survey(), devices=devices)
