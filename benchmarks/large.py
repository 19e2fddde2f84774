"""Fit rows that are generated in chunks, and predict a million. Arguments: ROWS OPTIONS_AS_JSON RESULTS."""

import json
import sys
import time
from pathlib import Path

import pandas as pd

import jaxfrk
from benchmarks.simulations import rough_chunks
from jaxfrk.results.scores import scores


def main(rows: str, options: str, out: str) -> None:
    """Write the scores and the two times."""
    chosen, started = json.loads(options), time.perf_counter()
    fitted = jaxfrk.fit("z ~ x + y", lambda: rough_chunks(int(rows), 0), ("x", "y"), **chosen)
    results = {"functions": fitted.model.basis.size, "fit seconds": time.perf_counter() - started}
    test, started = pd.concat(rough_chunks(1_000_000, 1)), time.perf_counter()
    found = fitted.predict(test, "observation", devices=chosen["devices"])
    results["a million predictions, seconds"] = time.perf_counter() - started
    Path(out).write_text(json.dumps(results | scores(test.z, found["mean"], found.sd)))


if __name__ == "__main__":
    main(*sys.argv[1:])
