"""Opening a saved fit."""

from jaxfrk.files import FilePath
from jaxfrk.tables import model_file
from jaxfrk.tables.fitted import Fit
from jaxfrk.tables.joint_fit import JointFit


def load(path: FilePath) -> Fit:
    """Open a file written by `Fit.save` or `jaxfrk fit`. Nothing in it is run as code."""
    parts = model_file.read(path)
    return (JointFit if "variables" in parts else Fit)(*parts.values())
