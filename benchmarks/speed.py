"""Time and memory of whole processes, on real and simulated data."""

import json
from collections.abc import Sequence
from pathlib import Path

from benchmarks.datasets import DATASETS, locate
from benchmarks.measure import Rows, run_cold
from benchmarks.methods import run_gpboost, run_jaxfrk, run_script, score
from benchmarks.simulations import rough_chunks
from jaxfrk.io.writing import write_chunks


def real_data(
    devices: str | None,
    dtype: str,
    data: str,
    peers: Sequence[str],
    variants: Sequence[str] = (),
    smoothness: float = 0.5,
) -> Rows:
    """Fit and predict a data set, beside some settings of GPBoost, which is given the `smoothness`.

    A variant names any of "two commands", "float32" and "lattice", or is "script" or "script, warm cache".
    """
    files, (_, depth, time) = locate(data), DATASETS[data]
    for name in ("cold", *variants):
        if name.startswith("script"):
            yield f"jaxfrk, {name}", score(run_script, *files, warm="warm" in name)
            continue
        options = {"dtype": "float32" if "float32" in name else dtype, "neighbours": 0 if "lattice" in name else None}
        options |= {"together": "two commands" not in name}
        yield f"jaxfrk, {name}", score(run_jaxfrk, *files, depth=depth, time=time, devices=devices, **options)
    for setting in peers:
        yield (
            f"GPBoost, {setting}",
            score(run_gpboost, *files, setting=setting, third=depth or time, smoothness=smoothness),
        )


def from_files(
    folder: Path,
    devices: str | None,
    dtype: str,
    rows: Sequence[int],
    resolutions: Sequence[float] = (1,),
    neighbours: int | str = "auto",
) -> Rows:
    """Fit CSV files of a rough field, and predict 10,000 points."""
    train, test = folder / "train.csv", folder / "test.csv"
    write_chunks(rough_chunks(10_000, 1), test)
    for count in rows:
        write_chunks(rough_chunks(count, 0), train)
        for resolution in resolutions:
            options = {"devices": devices, "dtype": dtype, "resolution": resolution, "neighbours": neighbours}
            yield f"{count:,} rows, resolution {resolution}", score(run_jaxfrk, train, test, **options)


def generated(
    folder: Path, devices: str | None, dtype: str, rows: Sequence[int], stream: bool, predictions: int
) -> Rows:
    """Take the same field from a generator: as a `stream` on the lattices, or else as one table with neighbours."""
    options = json.dumps({"devices": devices, "dtype": dtype, "stream": stream, "predictions": predictions})
    out = folder / "results.json"
    for count in rows:
        cost = run_cold(["-m", "benchmarks.large", count, options, out])
        yield f"{count:,} rows", json.loads(out.read_text()) | cost
