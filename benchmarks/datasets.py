"""The real data sets. docs/benchmarks.md says where to get them."""

import os
from pathlib import Path

# Each file has two coordinates and then the response.
DATASETS = {"heaton": "heaton_{}.csv.gz", "sst": "sst_{}.csv"}


def locate(name: str) -> tuple[Path, Path]:
    """Return the training and the test file, from the folder that JAXFRK_DATA names."""
    folder = Path(os.environ.get("JAXFRK_DATA", "../shared/data"))
    train, test = (folder / DATASETS[name].format(part) for part in ("train", "test"))
    for path in (train, test):
        if not path.is_file():
            print(f"Skipped {name}: {path} is absent. Set JAXFRK_DATA to the folder that holds it.")
            raise SystemExit
    return train, test
