"""Maps with honest uncertainty from noisy, gappy spatial data.

`fit` and `load` work with tables. `log_likelihood` and the names in `jaxfrk.core` are pure JAX.
"""

import importlib
from typing import TYPE_CHECKING

from jaxfrk.errors import JaxfrkError, JaxfrkWarning

if TYPE_CHECKING:
    from jaxfrk.models.likelihood import log_likelihood
    from jaxfrk.tables.fitted import Fit, load
    from jaxfrk.tables.fitting import fit

__version__ = "0.1.0"
__all__ = ["Fit", "JaxfrkError", "JaxfrkWarning", "fit", "load", "log_likelihood"]

# Imported on first use, so that the command line answers `--help` without loading JAX.
_HOMES = {
    "Fit": "jaxfrk.tables.fitted",
    "fit": "jaxfrk.tables.fitting",
    "load": "jaxfrk.tables.fitted",
    "log_likelihood": "jaxfrk.models.likelihood",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxfrk' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
