import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import jaxfrk

PACKAGE = Path(jaxfrk.__file__).parent
LAYERS = [
    {"__main__", "__init__", "core"},
    {"cli", "sklearn"},
    {"plot"},
    {"api"},
    {"results"},
    {"storage"},
    {"fitting"},
    {"defaults"},
    {"encoding"},
    {"io"},
    {"inference"},
    {"engines"},
    {"models"},
    {"dynamics"},
    {"families", "priors", "basis", "kernels"},
    {"geometry", "warping"},
    {"linalg"},
    {"features", "files", "memory"},
    {"errors", "process"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}


def imports():
    """Yield the dotted names of each module and of what it imports, wherever in the file that happens."""
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                yield from ((module, f"{node.module}.{alias.name}") for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from ((module, alias.name) for alias in node.names)


def folder(name):
    return [*name.split("."), "__init__"][1]


def test_imports_point_down():
    inner = {(folder(module), folder(name)) for module, name in imports() if name.split(".")[0] == "jaxfrk"}
    assert len(inner) > 100
    assert not {(a, b) for a, b in inner if b not in (a, "__version__") and DEPTH[b] <= DEPTH[a]}


def test_no_module_imports_itself_through_others():
    graph = {module: set() for module, _ in imports()}
    for module, name in imports():
        source = name.rpartition(".")[0]
        graph[module] |= {name, source, f"{source}.__init__"} & set(graph) - {"jaxfrk.__init__"}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 150


def test_folders_are_small_and_the_tests_mirror_them():
    assert max(len(list(init.parent.glob("*.py"))) for init in PACKAGE.rglob("__init__.py")) <= 21
    assert {init.parent.name for init in Path(__file__).parent.glob("*/__init__.py")} <= set(DEPTH)


def test_the_core_knows_no_tables():
    core = {name.split(".")[0] for module, name in imports() if DEPTH[folder(module)] > DEPTH["io"]}
    assert not core & {"pandas", "formulaic", "matplotlib", "typer"}


def test_tables_are_not_read_once_they_are_encoded():
    assert not [module for module, name in imports() if name == "pandas" and folder(module) in ("defaults", "fitting")]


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
assert not {"numpyro", "matplotlib", "sklearn"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
