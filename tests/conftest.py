import gc
import os
import subprocess
import sys
from pathlib import Path

# In the environment, so that the commands that tests start share the cache.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".cache" / "jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tests spend their time tracing and compiling, not running. XLA aborts on a flag that its version lacks.
gc.set_threshold(100_000)
if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = (
        "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"
        " --xla_llvm_disable_expensive_passes=true --xla_cpu_parallel_codegen_split_count=1"
    )
    if subprocess.run([sys.executable, "-c", "import jax; jax.devices()"], capture_output=True).returncode:
        os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"

import jax
import pytest

import jaxfrk
from jaxfrk.linalg.compiling import make_room
from tests.problems import survey

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def fitted():
    return jaxfrk.fit("z ~ depth + soil", survey(), ("x", "y"))


@pytest.fixture(scope="session")
def on_lattice():
    return jaxfrk.fit("z ~ depth + soil", survey(), ("x", "y"), neighbours=0)


@pytest.fixture(scope="module", autouse=True)
def _room_for_programs():
    make_room()
