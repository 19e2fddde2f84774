"""Wall time and peak memory of whole processes."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence


def run_cold(*commands: Sequence[object]) -> dict[str, float]:
    """Run Python with each list of arguments in turn, starting from an empty compilation cache."""
    seconds = peak = 0.0
    with tempfile.TemporaryDirectory() as cache:
        for arguments in commands:
            started = time.perf_counter()
            environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
            process = subprocess.Popen(
                [sys.executable, *map(str, arguments)], env=environment, stdout=subprocess.DEVNULL
            )
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
            if process.returncode:
                raise subprocess.CalledProcessError(process.returncode, process.args)
            seconds += time.perf_counter() - started
            peak = max(peak, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
    return {"seconds": seconds, "peak GB": peak / 1e9}
