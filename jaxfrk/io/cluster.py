"""Tables of which each process of a cluster has read its own part."""

import hashlib
import pickle
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxfrk.errors import JaxfrkError
from jaxfrk.linalg.sharding import from_every_process, is_cluster


def joined_parts(tables: Mapping[Any, pd.DataFrame]) -> dict[Any, pd.DataFrame]:
    """Return, in every process, the rows of them all. A part that several processes have read counts once."""
    if not is_cluster():
        return dict(tables)
    outline = repr([(name, list(map(str, table.columns))) for name, table in tables.items()])
    if len(outlines := set(from_every_process(outline.encode()))) > 1:
        raise JaxfrkError(
            f"The processes have different columns or data sets: {' and '.join(sorted(x.decode() for x in outlines))}."
            " Give each a part of the rows of the same tables."
        )
    return {name: _joined(table) for name, table in tables.items()}


def _joined(table: pd.DataFrame) -> pd.DataFrame:
    hashes = pd.util.hash_pandas_object(table.apply(_hashable), index=False).to_numpy()
    digests = from_every_process(hashlib.sha256(hashes.tobytes()).digest())
    if len(set(digests)) == 1:
        return table
    parts = dict(zip(digests, from_every_process(pickle.dumps(table)), strict=True))
    whole = pd.concat(map(pickle.loads, parts.values()))
    return whole if whole.index.is_unique else whole.reset_index(drop=True)


def _hashable(column: pd.Series) -> pd.Series:
    """Turn cells such as shapes or lists into text."""
    return column.map(str) if column.dtype.kind == "O" else column
