import importlib
import inspect
import tomllib
from pathlib import Path

import pytest

CONFIGS = sorted((Path(__file__).parents[1] / "configs" / "benchmarks").glob("*.toml"))


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.stem)
def test_a_configuration_names_a_task_and_its_settings(path):
    settings = tomllib.loads(path.read_text(encoding="utf-8"))
    module, _, name = settings.pop("task").rpartition(".")
    signature = inspect.signature(getattr(importlib.import_module(f"benchmarks.{module}"), name))
    offered = dict.fromkeys({"folder", "devices", "dtype"} & set(signature.parameters))
    assert signature.bind(**settings, **offered)
