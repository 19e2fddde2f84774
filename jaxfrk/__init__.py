"""Maps with honest uncertainty from noisy, gappy spatial data.

`log_likelihood` and the names in `jaxfrk.core` are pure JAX. The others work with tables.
"""

import importlib
from typing import TYPE_CHECKING

from jaxfrk.errors import JaxfrkError, JaxfrkWarning
from jaxfrk.process import paused_collector

if TYPE_CHECKING:
    from jaxfrk.api.bases import auto_basis
    from jaxfrk.api.comparison import compare
    from jaxfrk.api.fit import fit, load
    from jaxfrk.api.intensity import fit_intensity
    from jaxfrk.api.validation import cross_validate
    from jaxfrk.api.variogram import variogram
    from jaxfrk.encoding.baus import BAUs
    from jaxfrk.io.reading import read_table
    from jaxfrk.models.abstract import log_likelihood
    from jaxfrk.results.fit import Fit

__version__ = "0.1.0"

# Imported on first use, so that the command line answers `--help` without loading JAX.
_HOMES = {
    "BAUs": "jaxfrk.encoding.baus",
    "Fit": "jaxfrk.results.fit",
    "auto_basis": "jaxfrk.api.bases",
    "compare": "jaxfrk.api.comparison",
    "cross_validate": "jaxfrk.api.validation",
    "fit": "jaxfrk.api.fit",
    "fit_intensity": "jaxfrk.api.intensity",
    "load": "jaxfrk.api.fit",
    "log_likelihood": "jaxfrk.models.abstract",
    "read_table": "jaxfrk.io.reading",
    "variogram": "jaxfrk.api.variogram",
}
__all__ = ["JaxfrkError", "JaxfrkWarning", *_HOMES]


def __getattr__(name: str) -> object:
    if name in ("core", "kernels", "plot", "warping"):
        return importlib.import_module(f"jaxfrk.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxfrk' has no attribute {name!r}")
    with paused_collector:
        return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
