"""The real data sets. docs/benchmarks.md says where to get them."""

import os
from pathlib import Path

# Each file has two coordinates and then the response.
DATASETS = {"heaton": "heaton_{}.csv.gz", "cloud": "cloud_{}.csv.gz", "sst": "sst_{}.csv"}


def find(name: str) -> Path:
    """Return a file from the folder that JAXFRK_DATA names, or end the benchmark."""
    path = Path(os.environ.get("JAXFRK_DATA", "../shared/data"), name)
    if not path.is_file():
        print(f"Skipped: {path} is absent. Set JAXFRK_DATA to the folder that holds it.")
        raise SystemExit
    return path


def locate(name: str) -> tuple[Path, Path]:
    """Return the training and the test file."""
    return find(DATASETS[name].format("train")), find(DATASETS[name].format("test"))
