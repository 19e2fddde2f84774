"""From a file of places to a file of predictions, in chunks if it is long."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from jaxfrk.io.tables import has_more_rows, read_chunks, read_table, write_chunks
from jaxfrk.tables.devices import Devices, on_devices
from jaxfrk.tables.loading import load

_CHUNK = 2**19  # rows


def predict_file(
    model: Path, new: Path, out: Path, devices: Devices, report: Callable[[str], None], options: dict[str, Any]
) -> None:
    """Write the places of the new rows beside their predictions."""

    def results() -> Iterator[pd.DataFrame]:
        fitted, long, done = load(model), has_more_rows(new, _CHUNK), 0
        places = dict.fromkeys(filter(None, [getattr(fitted, "by", None), *fitted.coords, fitted.time]))
        for table in read_chunks(new, _CHUNK, fitted.levels) if long else [read_table(new, fitted.levels)]:
            found = fitted.predict(table, progress=None if long else report, **options)
            if found.columns.nlevels > 1:
                found.columns = found.columns.map("_".join)
            if long:
                # One chunk may hold only whole numbers, and Parquet needs one type throughout.
                table = table.astype({name: float for name in fitted.coords if table[name].dtype.kind in "iu"})
                report(f"Predicted {(done := done + len(table)):,} rows")
            yield table[list(places)].rename(columns={name: f"{name}_coord" for name in found}).join(found)

    with on_devices(devices):
        write_chunks(results(), out)
