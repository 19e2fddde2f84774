"""Opening a saved fit."""

from typing import Any

from jaxfrk.files import FilePath
from jaxfrk.tables import model_file
from jaxfrk.tables.fitted import Fit
from jaxfrk.tables.grouped_fit import GroupedFit
from jaxfrk.tables.joint_fit import JointFit


def load(path: FilePath) -> Any:
    """Open a file written by `save` or `jaxfrk fit`, as what `jaxfrk.fit` returned. Nothing in it is run as code."""
    parts = model_file.read(path)
    if "by" not in parts:
        return _one(parts)
    return GroupedFit(parts["by"], {name: x if isinstance(x, str) else _one(x) for name, x in parts["groups"].items()})


def _one(parts: dict[str, Any]) -> Fit:
    return (JointFit if "variables" in parts else Fit)(*parts.values())
