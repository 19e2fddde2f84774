"""Fitting rows that do not fit in memory: one pass draws a sample that settles the model, and a second sums them."""

import dataclasses
import functools
import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import jax
import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from jaxfrk.basis.predictive import PredictiveProcess
from jaxfrk.errors import JaxfrkError, explaining, warn
from jaxfrk.geometry.sites import hash_sites
from jaxfrk.inference.checkpoints import Checkpoint
from jaxfrk.io.reading import has_more_rows, read_chunks
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data
from jaxfrk.models.noise import Noise
from jaxfrk.models.summed import Summed, sum_chunks
from jaxfrk.models.sums import Sums
from jaxfrk.tables.columns import Table, as_frame, count, listing, numbers, rows, select
from jaxfrk.tables.encoding import Encoding
from jaxfrk.tables.fitted import Fit
from jaxfrk.tables.formula import parse
from jaxfrk.tables.request import Problem, Request, refuse

Chunks: TypeAlias = Callable[[], Iterable[Table]]

LARGE = 2_000_000  # rows of a file, beyond which it is streamed unasked
_SAMPLE = 250_000  # rows, for which the default basis has about 75,000 functions
_CHUNK = 2**19
_MOST_LEVELS = 2000
_CHUNKS_PER_CHECKPOINT = 16


def as_stream(data: Any, stream: bool | None, request: Request) -> Chunks | None:
    """Return the data as a source of chunks, or None if it is to be read whole."""
    is_file, obstacles = isinstance(data, str | os.PathLike), _obstacles(request)
    if isinstance(data, Iterator):
        raise JaxfrkError("A stream is read twice, and an iterator only once. Pass a function that returns a new one.")
    if stream is None:
        stream = callable(data) or (is_file and not any(obstacles.values()) and has_more_rows(data, LARGE))
    if not stream:
        if callable(data):
            raise JaxfrkError("A function of chunks is always streamed. Leave `stream` out.")
        return None
    refuse("A stream does not work", True, obstacles)
    if callable(data) or is_file:
        return data if callable(data) else functools.partial(read_chunks, data, _CHUNK)
    return lambda: [data]


def fit_stream(request: Request, source: Chunks, report: Callable[[str], None]) -> Fit:
    """Fit a Gaussian model to points, holding only a sample and one chunk at a time."""
    chunks = functools.partial(_complete_chunks, source, _columns(request))
    sample, fingerprint = _draw_sample(chunks(warns=True), _columns(request), report)
    problem = request.pose({0: sample})
    model, dataset = problem.model, problem.encodings[0].datasets[0]
    known = dataset.error != "estimated" or dataset.column is not None
    if known:
        report("Estimating the noise from the sample")
        model = jax.tree.map(lambda leaf: np.asarray(leaf, float), request.solve(problem, report).model)
    noise = model.noise
    plain = replaced(model, noise=Noise() if known else Noise(error=np.exp(jax.tree.leaves(noise)).sum()))
    encode = functools.partial(_encode, problem.encodings[0], noise if known else None)

    with jax.enable_x64(request.wide), explaining("The rows cannot be summed."):
        summed = _sum(plain, chunks(warns=False), encode, Checkpoint("sums", plain, fingerprint), report)
    if summed is None or not np.isclose(summed.count, fingerprint[0], rtol=1e-7, atol=0):
        raise JaxfrkError("The second pass over the data gave other rows than the first. Give a source that repeats.")
    own = problem.data
    coords = own.coords if own.site is None else own.coords[own.site]
    data = replaced(summed, coords=coords, response=own.response, covariates=own.covariates, std=own.std)
    fit = request.solve(Problem(plain, data, *problem[2:]), report)
    if not known:
        return fit
    return dataclasses.replace(fit, _estimate=replaced(fit._estimate, model=replaced(fit.model, noise=noise)))


def _obstacles(request: Request) -> dict[str, bool]:
    response = request.response
    return request.departures | {
        "several formulas": request.several,
        "a geometry in place of `coords`": request.coords is None,
        "a family other than the Gaussian": response["family"] != "gaussian"
        or response["link"] not in (None, "identity"),
        "`time`": request.time is not None,
        "`baus`": request.baus is not None,
        "method='nuts'": request.samples,
        "an unstructured prior": request.prior == "unstructured",
        "a predictive process": request.basis == "predictive_process" or isinstance(request.basis, PredictiveProcess),
    }


def _columns(request: Request) -> dict[str, bool]:
    """Return the columns in use, and whether each may be a factor."""
    (left, right), std = parse(request.formula), request.response["std"] or request.response["weights"]
    coords = [request.coords] if isinstance(request.coords, str) else list(request.coords or ())
    numeric = [*coords, *left.columns, *([std] if isinstance(std, str) and std != "variogram" else [])]
    return dict.fromkeys(right.columns, True) | dict.fromkeys(numeric, False)


def _complete_chunks(source: Chunks, columns: dict[str, bool], warns: bool) -> Iterator[pd.DataFrame]:
    """Yield the complete rows, in chunks of bounded size. Rows with no labels of their own are numbered throughout."""
    seen, dropped, first, names = 0, 0, None, dict[str, None]()
    for table in map(as_frame, source()):
        if isinstance(table.index, pd.RangeIndex) and table.index.name is None:
            table = table.set_axis(pd.RangeIndex(seen, seen + len(table)))
        table, seen = select(table, columns), seen + len(table)
        table = table.assign(**{name: numbers(table[name]) for name, factor in columns.items() if not factor})
        missing = table.isna().to_numpy()
        if (lacking := missing.any(axis=1)).any():
            dropped, first = dropped + lacking.sum(), table.index[lacking] if first is None else first
            table, names = table[~lacking], names | dict.fromkeys(table.columns[missing.any(axis=0)])
        yield from (table.iloc[start : start + _CHUNK] for start in range(0, len(table), _CHUNK))
    if warns and first is not None:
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


def _encode(encoding: Encoding, noise: Noise | None, chunk: pd.DataFrame) -> Data:
    """Return the arrays of complete rows. Where the `noise` is settled, `std` takes in all of it."""
    encoded, dataset, std = encoding.encode(chunk, None, False, None), encoding.datasets[0], None
    if noise is not None:
        squared = dataset.squared_std if dataset.column is None else dataset.std(chunk[dataset.column]) ** 2
        error, fine_scale = (
            absent if log is None else np.exp(log) for log, absent in ((noise.log_error, 1), (noise.log_fine_scale, 0))
        )
        std = np.broadcast_to(np.sqrt(error * squared + fine_scale), len(chunk))
    response = parse(encoding.formula)[0].apply(chunk, encoding.response)[:, 0]
    return Data(encoded.coords, response, encoded.covariates, std)


def _sum(
    model: Any,
    chunks: Iterator[pd.DataFrame],
    encode: Callable[[pd.DataFrame], Data],
    checkpoint: Checkpoint,
    report: Callable[[str], None],
) -> Summed | None:
    """Sum some chunks at a time, and keep the total in between."""
    blanks: list[Any] = [0] * len(dataclasses.fields(Sums))
    done, sums = checkpoint.load((0, Sums(*blanks))) or (0, None)
    summed, passed = None, 0
    for first in chunks:
        group = itertools.chain([first], itertools.islice(chunks, _CHUNKS_PER_CHECKPOINT - 1))
        if (passed := passed + 1) <= done:
            summed = summed or sum_chunks(model, [encode(first.iloc[:1])])
            sum(1 for _ in group)
            continue
        summed = sum_chunks(model, map(encode, group))
        sums = jax.tree.map(lambda *parts: np.sum(parts, axis=0, dtype=float), summed.sums, *filter(None, [sums]))
        checkpoint.save((passed, sums))
        report(f"Summed {sums.rows:,.0f} rows")
    return summed and replaced(summed, sums=jax.tree.map(np.asarray, sums))
