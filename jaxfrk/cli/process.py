"""Settings for a process that runs nothing but jaxfrk. The library itself never changes any."""

import atexit
import gc
import io
import os
import sys
from pathlib import Path


def configure() -> None:
    """Call before JAX is imported. Whatever the user has set stands."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "jaxfrk"
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and _usable(cache):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(cache)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a column's name may not fit the terminal's encoding
    # Importing and tracing make millions of lasting objects, which the collector would scan again and again.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)


def _usable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)
