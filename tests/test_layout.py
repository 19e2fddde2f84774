import ast
import subprocess
import sys
from pathlib import Path

import jaxfrk

PACKAGE = Path(jaxfrk.__file__).parent
LAYERS = [
    {"__main__", "__init__", "core"},
    {"cli", "sklearn"},
    {"plot"},
    {"tables"},
    {"io"},
    {"inference"},
    {"models"},
    {"dynamics"},
    {"families", "priors", "basis"},
    {"geometry", "warping"},
    {"linalg"},
    {"files"},
    {"errors"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}


def imports():
    for path in PACKAGE.rglob("*.py"):
        home = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                yield from ((home, f"{node.module}.{alias.name}") for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from ((home, alias.name) for alias in node.names)


def test_imports_point_down():
    inner = [(home, [*name.split("."), "__init__"][1]) for home, name in imports() if name.split(".")[0] == "jaxfrk"]
    assert len(inner) > 100
    assert not {
        (home, other) for home, other in inner if other not in (home, "__version__") and DEPTH[other] <= DEPTH[home]
    }


def test_the_core_knows_no_tables():
    core = {name.split(".")[0] for home, name in imports() if DEPTH[home] > DEPTH["io"]}
    assert not core & {"pandas", "formulaic", "matplotlib", "typer"}


def test_importing_is_light_and_changes_no_setting():
    program = """
import os, sys
import jaxfrk.cli.app
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values), dict(os.environ)
import jaxfrk.core
for name in jaxfrk.__all__:
    getattr(jaxfrk, name)
assert before == ({name: jax.config.values[name] for name in before[0]}, dict(os.environ))
"""
    subprocess.run([sys.executable, "-c", program], check=True)
