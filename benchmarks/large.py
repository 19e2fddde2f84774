"""Fit rows that are generated in chunks, and predict others. Arguments: ROWS OPTIONS_AS_JSON RESULTS."""

import functools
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
    chunks, count = functools.partial(rough_chunks, int(rows), 0), chosen.pop("predictions")
    data = chunks if chosen["stream"] else pd.concat(chunks(), ignore_index=True)
    fitted = jaxfrk.fit("z ~ x + y", data, ("x", "y"), **chosen)
    results = {"functions": fitted.model.basis.size, "fit seconds": time.perf_counter() - started}
    test, started = pd.concat(rough_chunks(count, 1)), time.perf_counter()
    found = fitted.predict(test, "observation", devices=chosen["devices"])
    results["prediction seconds"] = time.perf_counter() - started
    Path(out).write_text(json.dumps(results | scores(test.z, found["mean"], found.sd)))


if __name__ == "__main__":
    main(*sys.argv[1:])
