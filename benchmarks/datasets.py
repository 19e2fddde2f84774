"""The real data sets. docs/benchmarks.md says where to get them."""

import os
from pathlib import Path
from typing import NamedTuple


class Dataset(NamedTuple):
    """Files whose first columns are two coordinates and the response. The peer takes a time as a third coordinate."""

    files: str
    depth: str | None = None
    time: str | None = None


DATASETS = {
    **{name: Dataset(name + "_{}.csv.gz") for name in ("heaton", "smooth")},
    "sst": Dataset("sst_{}.csv"),
    "argo": Dataset("argo_{}.csv.gz", time="day"),
    "babbitt": Dataset("babbitt_{}.csv.gz", depth="z"),
    "gneiting": Dataset("gneiting_{}.csv.gz", time="t"),
}


def find(name: str) -> Path:
    """Return a file from the folder that JAXFRK_DATA names, or end the benchmark."""
    path = Path(os.environ.get("JAXFRK_DATA", "../shared/data"), name)
    if not path.is_file():
        print(f"Skipped: {path} is absent. Set JAXFRK_DATA to the folder that holds it.")
        raise SystemExit
    return path


def locate(name: str) -> tuple[Path, Path]:
    """Return the training and the test file."""
    return find(DATASETS[name].files.format("train")), find(DATASETS[name].files.format("test"))
