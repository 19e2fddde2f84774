"""Settings for a process that runs nothing but jaxfrk. The library itself never changes any."""

import atexit
import gc
import io
import sys


def configure() -> None:
    """Call before JAX is imported."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a column's name may not fit the terminal's encoding
    # Importing and tracing make millions of lasting objects, which the collector would scan again and again.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
