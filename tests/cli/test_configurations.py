import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from jaxfrk import JaxfrkError
from jaxfrk.cli.configuration import read_configuration
from tests.cli.test_cli import here

CONFIGS = Path(__file__).parents[2] / "configs"
FIT = '[fit]\ndata = "soil.csv"\nformula = "zinc ~ 1"\ncoords = ["x", "y"]\n'


@pytest.mark.slow
def test_an_example_runs(tmp_path):
    """`make examples` runs them all."""
    shutil.copytree(CONFIGS, tmp_path / "configs", ignore=shutil.ignore_patterns("output"))
    result = here("run", str(path := tmp_path / "configs" / "first-map.toml"), "--quiet")
    assert (result.exit_code, result.stderr) == (0, "")
    outputs = re.findall(r'out = "(.*)"', path.read_text())
    assert outputs
    assert all((path.parent / out).stat().st_size > 1000 for out in outputs)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FIT + "resoluton = 2", "no key 'resoluton'. Did you mean 'resolution'?"),
        (FIT + "[predcit]", "Did you mean 'predict'?"),
        (FIT + "grid = 5", "It belongs in [predict]"),
        (FIT + 'resolution = "2"', "takes a whole number or a number"),
        (FIT + "[predict]\ngrid = 5", "needs the key 'out'"),
        (FIT + '[predict]\ngrid = 5\nout = "a.shp"', "Use .gpkg"),
        (FIT + 'out = "soil.csv"', "would overwrite the input"),
        (FIT + '[plot]\nout = "a.png"\nkind = "mpa"', "'map'"),
        (FIT.replace("zinc", "absent") + '[plot]\nout = "a.txt"', "a.txt"),
        (FIT.replace("~ 1", "~ __import__('os')"), "not allowed"),
        (FIT.replace("~ 1", "~ I(x + 9**9**9)"), "too large"),
        (FIT.replace("~ 1", "~ poly(x, 10000000)"), "up to 200"),
        (FIT[:-4], "not valid TOML"),
        ("", "needs one [fit]"),
    ],
)
def test_a_mistake_is_named(text, message, tmp_path):
    shutil.copy(CONFIGS / "data" / "soil.csv", tmp_path)
    (tmp_path / "run.toml").write_text(text)
    result = here("run", str(tmp_path / "run.toml"))
    assert result.exit_code == 1
    assert message in result.stderr


def test_any_text_is_a_configuration_or_a_clear_error(tmp_path):
    rng, outcomes = np.random.default_rng(0), set()
    pieces = [
        *b'[ ] [[ ]] { } = , " nan -1 1e999 true [[1]] {a=1} 2020-01-01 fit \\u0000 \xff'.split(),
        b"\n",
        b"[" * 5000,
    ]
    words = re.split(rb"(\W)", (CONFIGS / "first-map.toml").read_bytes())
    for _ in range(1500):
        changed = list(words)
        for place in rng.integers(len(words), size=rng.integers(1, 3)):
            changed[place : place + rng.integers(4)] = [pieces[rng.integers(len(pieces))]]
        (tmp_path / "run.toml").write_bytes(b"".join(changed))
        try:
            outcomes.add(type(read_configuration(tmp_path / "run.toml")))
        except JaxfrkError:
            outcomes.add(JaxfrkError)
    assert outcomes == {dict, JaxfrkError}
