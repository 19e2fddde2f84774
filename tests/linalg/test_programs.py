"""Programs are compiled once, and nothing that happens to their folder changes an answer."""

import errno
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfrk
from jaxfrk import core
from jaxfrk.basis.abstract import evaluated
from jaxfrk.linalg import compiling, decompositions, store
from jaxfrk.linalg.compiling import Program
from tests.problems import survey

eigh = decompositions.eigh.fun  # without its rule for derivatives
MATRIX = np.array([[2.0, 1], [1, 2]])
SCRIPT = """
import jax, numpy as np
before = dict(jax.config.values)
from jaxfrk.linalg.compiling import Program
from jaxfrk.linalg.decompositions import eigh
eigh = eigh.fun
traced = []
jax.monitoring.register_event_time_span_listener(lambda *_, fun_name=None: traced.append(fun_name))
assert np.allclose(Program(eigh)(np.array([[2.0, 1], [1, 2]]))[0], [1, 3])
assert before == dict(jax.config.values)
print("traced" if "jit(eigh)" in traced else "loaded")
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXFRK_CACHE", str(tmp_path))
    monkeypatch.setattr(compiling, "_compiled_afresh", afresh)
    return tmp_path / "jaxfrk-programs"


def afresh(lowered, options):
    """Compile past JAX's own cache, which the tests turn on, by an option that changes the key and nothing else."""
    return lowered.compile(options | {"xla_cpu_prefer_vector_width": 257 + int.from_bytes(os.urandom(3))}), True


@pytest.fixture
def compiled(monkeypatch):
    """The names of the programs that are traced."""
    names, original = [], Program._compile
    monkeypatch.setattr(Program, "_compile", lambda self, *rest: names.append(self.__name__) or original(self, *rest))
    return names


def anew(function, *arguments):
    """Call a program as a new process would."""
    for key in [key for key in compiling._kept if key[0] is function]:
        del compiling._kept[key]
    found = Program(function)(*arguments)
    compiling.finish()
    return found


def check():
    assert_allclose(anew(eigh, MATRIX)[0], [1, 3])


def start(**variables):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {name: str(value) for name, value in variables.items()}
    return subprocess.Popen([sys.executable, "-c", SCRIPT], env=environment, stdout=subprocess.PIPE, text=True)


def outcome(process):
    printed = process.communicate(timeout=120)[0].strip()
    assert process.returncode == 0
    return printed


@pytest.mark.slow
def test_two_processes_at_once_leave_a_program_for_a_third(tmp_path):
    assert "traced" in [outcome(each) for each in [start(XDG_CACHE_HOME=tmp_path), start(XDG_CACHE_HOME=tmp_path)]]
    assert outcome(start(XDG_CACHE_HOME=tmp_path)) == "loaded"
    (entry,) = (tmp_path / "jaxfrk" / "jaxfrk-programs").iterdir()
    assert (entry.stat().st_mode & 0o777, entry.parent.stat().st_mode & 0o777) == (0o600, 0o700)


@pytest.mark.slow
def test_loaded_programs_serve_a_fit_that_must_also_compile_some(folder, compiled):
    for rows in 120, 2100:
        compiling._kept.clear()
        compiled.clear()
        assert jaxfrk.fit("z ~ 1", survey(rows), ("x", "y"), kernel="matern32").converged
        compiling.finish()
    assert "_some_chunks" in compiled
    assert "_step" not in compiled


@pytest.mark.slow
def test_a_program_from_the_cache_of_jax_is_not_saved_without_its_code(tmp_path):
    theirs = {"JAX_COMPILATION_CACHE_DIR": tmp_path / "jax", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": 0}
    found = [outcome(start(JAXFRK_CACHE=tmp_path / name, **theirs)) for name in "aabb"]
    assert found == ["traced", "loaded", "traced", "traced"]


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-9]),
        lambda path: path.write_bytes(path.read_bytes()[:900] + bytes(50) + path.read_bytes()[950:]),
        lambda path: store.write(path.name, b"sealed, but no program"),
        lambda path: path.chmod(0o666),
    ],
)
def test_a_damaged_or_open_entry_is_compiled_again(damage, folder, compiled):
    for _ in range(2):
        check()
    assert len(compiled) == 1
    damage(*folder.iterdir())
    for _ in range(2):
        check()
    assert len(compiled) == 2


def test_the_entry_of_another_program_is_not_used(folder):
    check()
    (first,) = folder.iterdir()
    anew(eigh, np.eye(3))
    (second,) = set(folder.iterdir()) - {first}
    first.write_bytes(second.read_bytes())
    check()


@pytest.mark.parametrize("trouble", ["off", "not a folder", "open to others", "full"])
def test_without_a_usable_folder_nothing_is_kept(trouble, folder, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.chdir(folder.parent)
    if trouble == "open to others":
        folder.mkdir()
        folder.chmod(0o777)
    elif trouble == "full":
        monkeypatch.setattr(store, "_seal", full)
    else:
        monkeypatch.setenv("JAXFRK_CACHE", "off" if trouble == "off" else os.path.join(__file__, "below"))
    check()
    assert not [path for path in folder.parent.rglob("*") if path.is_file()]


def test_the_folder_keeps_what_was_used_last(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 4500)
    for age, name in enumerate("abcd"):
        store.write(name, bytes(1000))
        os.utime(folder / name, (age, age))
    assert store.read("a") == bytes(1000)
    store.write("e", bytes(1000))
    assert sorted(path.name for path in folder.iterdir()) == list("acde")


def test_code_of_a_user_is_never_kept(folder):
    class Mine(core.Splines):
        pass

    own, points = core.Splines.covering([0], [1], 0.5), np.array([[0.3]])
    anew(evaluated.__wrapped__, Mine(own.origin, own.spacing, own.grids), points)
    assert not list(folder.glob("*"))
    anew(evaluated.__wrapped__, own, points)
    assert len(list(folder.glob("*"))) == 1


def test_precision_and_transformations_are_followed():
    for wide in (True, False):
        with jax.enable_x64(wide):
            assert Program(eigh)(MATRIX)[0].dtype == (np.float64 if wide else np.float32)
    assert_allclose(jax.vmap(Program(eigh))(np.stack([MATRIX, 2 * MATRIX]))[0], [[1, 3], [2, 6]])


@pytest.mark.parametrize(
    ("options", "sizes"),
    [
        ({}, (150, 333, 700, 1000)),
        pytest.param({"neighbours": 0}, (400, 420, 450), marks=pytest.mark.slow),
        pytest.param({"family": "bernoulli"}, (270, 300, 340), marks=pytest.mark.slow),
        pytest.param({"family": "bernoulli", "method": "laplace"}, (270, 300, 340), marks=pytest.mark.slow),
    ],
)
def test_other_rows_covariates_and_points_need_no_other_program(options, sizes, monkeypatch):
    used, prepare, compilations = [], Program._prepare, []
    monkeypatch.setattr("jaxfrk.fitting.grain._PROMISED", np.inf)  # trying a grain takes a program of its own
    monkeypatch.setattr("jaxfrk.fitting.weak_rows._WEAK", np.inf)  # and so do wide blocks
    monkeypatch.setattr("jaxfrk.fitting.propagation.PropagatingClimbs.same_shape", np.inf)  # and a second search
    monkeypatch.setattr("jaxfrk.fitting.local._clustered", lambda *_: True)  # so that every fit tries a local scale
    monkeypatch.setattr(Program, "_prepare", lambda *given: used.append(found := prepare(*given)) or found)
    for number, rows in enumerate(sizes):
        table = survey(rows, seed=number)
        if "family" in options:
            table["z"] = table.z > table.z.median()
        formula = ["z ~ 1", "z ~ depth", "z ~ soil", "z ~ depth + soil"][number]
        jaxfrk.fit(formula, table, ("x", "y"), **options).predict(table[: 7 + 130 * number], "observation")
        compilations.append(len(set(map(id, used))))
    assert compilations == compilations[:1] * len(sizes)
