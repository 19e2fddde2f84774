"""Reading rows that do not fit in memory: one pass draws a sample that settles the model, and a second encodes all."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from jaxfrk.encoding.columns import Table, as_table, count, listing, numbers, rows, select
from jaxfrk.encoding.formulas.formula import parse
from jaxfrk.encoding.training import Reading, Training, encode
from jaxfrk.errors import JaxfrkError, holding_warnings, warn
from jaxfrk.geometry.sites import hash_sites
from jaxfrk.io.missing import Codes
from jaxfrk.io.reading import has_more_rows, read_chunks
from jaxfrk.linalg.sharding import from_every_process, is_cluster
from jaxfrk.models.data import Data

Chunks: TypeAlias = Callable[[], Iterable[Table]]

LARGE = 2_000_000  # rows of a file, beyond which it is streamed unasked
_SAMPLE = 250_000  # rows, for which the default basis has about 75,000 functions
_CHUNK = 2**19
_MOST_LEVELS = 2000


class Stream(NamedTuple):
    """A source that has been read once.

    Attributes:
        fingerprint: The number of its complete rows, and the sum of their hashes.
        chunks: Its second reading.
    """

    training: Training
    fingerprint: np.ndarray
    chunks: Iterator[Data]


def as_chunks(data: Any, stream: bool | None, allowed: bool, codes: Codes) -> Chunks | None:
    """Return the data as a source of chunks, or None to read it whole. A large file is one unasked, if `allowed`."""
    is_file = isinstance(data, str | os.PathLike)
    if isinstance(data, Iterator):
        raise JaxfrkError("A stream is read twice, and an iterator only once. Pass a function that returns a new one.")
    if callable(data):
        if stream is not None and not stream:
            raise JaxfrkError("A function of chunks is always streamed. Leave `stream` out.")
        return data
    if not (is_file and allowed and _is_one_large_file(data) if stream is None else stream):
        return None
    return functools.partial(read_chunks, data, _CHUNK, (), codes) if is_file else lambda: [data]


def _is_one_large_file(path: Any) -> bool:
    """In a cluster, files of different sizes are parts of the rows, which are read whole."""
    size = os.path.getsize(path) if is_cluster() and os.path.isfile(path) else None
    return _is_shared(repr(size).encode()) and has_more_rows(path, LARGE)


def _is_shared(message: bytes) -> bool:
    return not is_cluster() or len(set(from_every_process(message))) == 1


def encode_stream(source: Chunks, reading: Reading, report: Callable[[str], None]) -> Stream:
    """Encode a sample, and hold only that and one chunk at a time."""
    columns = _columns(reading)
    sample, fingerprint = _draw_sample(_complete_chunks(source, reading), columns, report)
    if not _is_shared(fingerprint.tobytes()):
        raise JaxfrkError("A stream must be the same in every process. To join their parts, pass stream=False.")
    # Both passes judge the codes chunk by chunk. The sample must not be judged again, or it would stand for other rows.
    (response,) = (training := encode({0: sample}, dataclasses.replace(reading, codes=()))).responses
    kept = response._replace(encoding=dataclasses.replace(response.encoding, codes=reading.codes))
    chunks = map(response.encoding.measurements, _muted(_complete_chunks(source, reading)))
    return Stream(training._replace(responses=(kept,)), fingerprint, chunks)


def _muted(chunks: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """Yield the chunks of a second reading, without the warnings that the first has given."""
    while True:
        with holding_warnings():
            if (chunk := next(chunks, None)) is None:
                return
        yield chunk


def _columns(reading: Reading) -> dict[str, bool]:
    """Return the columns in use, and whether each may be a factor."""
    (left, right), std = parse(reading.formula), reading.measurement.std or reading.measurement.weights
    coords = [reading.coords] if isinstance(reading.coords, str) else list(reading.coords or ())
    numeric = [*coords, *left.columns, *([std] if isinstance(std, str) and std != "variogram" else [])]
    return dict.fromkeys(right.columns, True) | dict.fromkeys(numeric, False)


def _complete_chunks(source: Chunks, reading: Reading) -> Iterator[pd.DataFrame]:
    """Yield the complete rows, in chunks of bounded size. Rows with no labels of their own are numbered throughout."""
    seen, dropped, first, names = 0, 0, None, dict[str, None]()
    columns = _columns(reading)
    for table in (as_table(each, (), reading.codes) for each in source()):
        if isinstance(table.index, pd.RangeIndex) and table.index.name is None:
            table = table.set_axis(pd.RangeIndex(seen, seen + len(table)))
        table, seen = reading.without_codes(select(table, columns)), seen + len(table)
        table = table.assign(**{name: numbers(table[name]) for name, factor in columns.items() if not factor})
        missing = table.isna().to_numpy()
        if (lacking := missing.any(axis=1)).any():
            dropped, first = dropped + lacking.sum(), table.index[lacking] if first is None else first
            table, names = table[~lacking], names | dict.fromkeys(table.columns[missing.any(axis=0)])
        yield from (table.iloc[start : start + _CHUNK] for start in range(0, len(table), _CHUNK))
    if first is not None:
        warn(
            f"A value is missing in {listing(names)} in {dropped:,} of {count(seen, 'row')} (first in {rows(first)})."
            " The fit leaves them out."
        )


def _draw_sample(
    chunks: Iterable[pd.DataFrame], columns: dict[str, bool], report: Callable[[str], None]
) -> tuple[pd.DataFrame, np.ndarray]:
    """Keep the rows of least hash, each column's extremes and one row of each level. Also count and sum the hashes."""
    kept, keys, fingerprint = None, np.zeros(0, np.uint32), np.zeros(2, np.uint64)
    measured = [name for name, factor in columns.items() if not factor]
    for chunk in chunks:
        own = hash_sites(chunk[measured].to_numpy(float))
        fingerprint += np.array([len(own), pd.util.hash_pandas_object(chunk, index=False).to_numpy().sum()], np.uint64)
        chosen = _chosen(chunk, own, columns)
        kept, keys = pd.concat([kept, chunk[chosen]]), np.append(keys, own[chosen])
        chosen = _chosen(kept, keys, columns)
        kept, keys = kept[chosen], keys[chosen]
        report(f"Read {fingerprint[0]:,} rows")
    if kept is None:
        raise JaxfrkError("Too few rows: the data has no complete row.")
    return kept, fingerprint


def _chosen(table: pd.DataFrame, keys: np.ndarray, columns: dict[str, bool]) -> np.ndarray:
    chosen = np.zeros(len(table), bool)
    chosen[np.argpartition(keys, min(_SAMPLE, len(keys)) - 1)[:_SAMPLE]] = True
    for name, factor in columns.items():
        column = table[name]
        if is_numeric_dtype(column):
            chosen[[column.argmin(), column.argmax()]] = True
            factor = factor and bool((column % 1 == 0).all())  # codes, for C()
        if factor and (firsts := ~column.duplicated().to_numpy()).sum() <= _MOST_LEVELS:
            chosen |= firsts
    return chosen
