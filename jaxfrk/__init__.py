"""Maps with honest uncertainty from noisy, gappy spatial data.

`log_likelihood` and the names in `jaxfrk.core` are pure JAX. The others work with tables.
"""

import importlib
from typing import TYPE_CHECKING

from jaxfrk.errors import JaxfrkError, JaxfrkWarning

if TYPE_CHECKING:
    from jaxfrk.io.reading import read_table
    from jaxfrk.models.likelihood import log_likelihood
    from jaxfrk.tables.bases import auto_basis
    from jaxfrk.tables.baus import BAUs
    from jaxfrk.tables.fitted import Fit
    from jaxfrk.tables.fitting import fit
    from jaxfrk.tables.intensity import fit_intensity
    from jaxfrk.tables.loading import load
    from jaxfrk.tables.validation import cross_validate
    from jaxfrk.tables.variogram import variogram

__version__ = "0.1.0"
__all__ = [
    "BAUs",
    "Fit",
    "JaxfrkError",
    "JaxfrkWarning",
    "auto_basis",
    "cross_validate",
    "fit",
    "fit_intensity",
    "load",
    "log_likelihood",
    "read_table",
    "variogram",
]

# Imported on first use, so that the command line answers `--help` without loading JAX.
_HOMES = {
    "BAUs": "jaxfrk.tables.baus",
    "Fit": "jaxfrk.tables.fitted",
    "auto_basis": "jaxfrk.tables.bases",
    "cross_validate": "jaxfrk.tables.validation",
    "fit": "jaxfrk.tables.fitting",
    "fit_intensity": "jaxfrk.tables.intensity",
    "load": "jaxfrk.tables.loading",
    "log_likelihood": "jaxfrk.models.likelihood",
    "read_table": "jaxfrk.io.reading",
    "variogram": "jaxfrk.tables.variogram",
}


def __getattr__(name: str) -> object:
    if name in ("core", "plot", "warping"):
        return importlib.import_module(f"jaxfrk.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxfrk' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
