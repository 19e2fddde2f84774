"""Wall time, compilation time and peak memory of whole processes.

`python -m benchmarks.measure FILE MODULE ARGUMENTS...` runs a module, and writes its compilation time to the file.
"""

import compileall
import os
import runpy
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

Rows = Iterator[tuple[str, dict[str, float]]]  # what a task yields: named rows of figures


def run_cold(*commands: Sequence[object], after: Sequence[Sequence[object]] = ()) -> dict[str, float]:
    """Run Python with each list of arguments in turn, from an empty cache or `after` other commands have filled it."""
    compileall.compile_dir(Path(__file__).parents[1] / "jaxfrk", quiet=1)  # as installing has done for the peers
    with tempfile.TemporaryDirectory() as folder:
        runs = [_run(arguments, Path(folder)) for arguments in (*after, *commands)]
    seconds, compiling, peaks = zip(*runs[len(after) :], strict=True)
    return {"seconds": sum(seconds), "of which compiling": sum(compiling), "peak GB": max(peaks) / 1e9}


def _run(arguments: Sequence[object], folder: Path) -> tuple[float, float, float]:
    log, environment = folder / "compiling", os.environ | {"JAXFRK_CACHE": str(folder / "cache")}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    log.write_text("0")
    if arguments[0] == "-m":
        arguments = ["-m", "benchmarks.measure", log, *arguments[1:]]
    started = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, arguments)], env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - started, float(log.read_text()), peak


def _covered(spans: list[tuple[float, float]]) -> float:
    """Return the length of the union of intervals, since traces nest and compilations overlap."""
    total, reached = 0.0, 0.0
    for start, stop in sorted(spans):
        total, reached = total + max(stop - max(start, reached), 0), max(reached, stop)
    return total


def _watch(log: str, module: str, *arguments: str) -> None:
    from jaxfrk.cli.process import configure

    configure()
    import jax

    spans: list[tuple[float, float]] = []
    jax.monitoring.register_event_time_span_listener(
        lambda event, start, stop, **_: spans.append((start, stop)) if "/compile/" in event else None
    )
    sys.argv = [module, *arguments]
    try:
        runpy.run_module(module, run_name="__main__")
    finally:
        Path(log).write_text(str(_covered(spans)))


if __name__ == "__main__":
    _watch(*sys.argv[1:])
