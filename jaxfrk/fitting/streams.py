"""Fitting a stream: its sample has settled the model, and the sums over all its rows stand for the data."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxfrk.defaults.problem import Problem
from jaxfrk.encoding.streams import Stream
from jaxfrk.engines.lattices.sums import Summed, Sums, sum_chunks
from jaxfrk.errors import JaxfrkError, explaining
from jaxfrk.features import Feature, Scope
from jaxfrk.fitting.local import with_local_scale
from jaxfrk.fitting.outcome import Outcome
from jaxfrk.fitting.solving import solve
from jaxfrk.inference.checkpoints import Checkpoint, working_on
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data
from jaxfrk.models.noise import Noise

STREAM_SCOPE = Scope(
    "A stream",
    frozenset({Feature.NAMED_BASIS, Feature.PRIOR, Feature.EM, Feature.FLOAT32}),
    "It keeps only sums of the rows, which suffice for one Gaussian field. Pass a table, or a sample of the rows.",
)
_CHUNKS_PER_CHECKPOINT = 16


def solve_stream(problem: Problem, stream: Stream, report: Callable[[str], None]) -> Outcome:
    """Fit a Gaussian model to points. With known errors or weights, the sample settles the noise too."""
    with working_on(problem.given, stream.fingerprint):
        return _solve(problem, stream, report)


def _solve(problem: Problem, stream: Stream, report: Callable[[str], None]) -> Outcome:
    model, dataset, chunks = problem.model, problem.encodings[0].datasets[0], stream.chunks
    if known := dataset.error != "estimated" or dataset.column is not None:
        report("Estimating the noise from the sample")
        model = jax.tree.map(lambda leaf: np.asarray(leaf, float), solve(problem, report).estimate.model.stationary)
    noise = model.noise
    plain = replaced(model, noise=Noise() if known else Noise(error=np.exp(jax.tree.leaves(noise)).sum()))
    chunks = (replaced(chunk, std=_whole_error(noise, chunk.std) if known else None) for chunk in chunks)

    with jax.enable_x64(problem.choices.wide), explaining("The rows cannot be summed."):
        summed = _sum(plain, chunks, Checkpoint("sums", problem.choices.wide), report)
    if summed is None or not np.isclose(summed.count, stream.fingerprint[0], rtol=1e-7, atol=0):
        raise JaxfrkError("The second pass over the data gave other rows than the first. Give a source that repeats.")
    own = problem.data
    data = replaced(summed, coords=own.places, response=own.response, covariates=own.covariates, std=own.std)
    found = solve(problem._replace(model=plain, data=data), report)
    found = found.with_model(replaced(found.estimate.model, noise=noise)) if known else found
    with found.precision():
        return replaced(found, estimate=with_local_scale(found.estimate, data, problem.frame))


def _whole_error(noise: Noise, std: Any) -> np.ndarray:
    error = 1 if noise.log_error is None else np.exp(noise.log_error)
    return np.sqrt(error * std**2 + (0 if noise.log_fine_scale is None else np.exp(noise.log_fine_scale)))


def _sum(model: Any, chunks: Iterator[Data], checkpoint: Checkpoint, report: Callable[[str], None]) -> Summed | None:
    """Sum some chunks at a time, and keep the total in between."""
    blanks: list[Any] = [0] * len(dataclasses.fields(Sums))
    done, sums = checkpoint.load((0, Sums(*blanks))) or (0, None)
    summed, passed = None, 0
    for first in chunks:
        group = itertools.chain([first], itertools.islice(chunks, _CHUNKS_PER_CHECKPOINT - 1))
        if (passed := passed + 1) <= done:
            summed = summed or sum_chunks(model, [first.head(1, 1)])
            sum(1 for _ in group)
            continue
        summed = sum_chunks(model, group)
        sums = jax.tree.map(lambda *parts: np.sum(parts, axis=0, dtype=float), summed.sums, *filter(None, [sums]))
        checkpoint.save((passed, sums))
        report(f"Summed {sums.rows:,.0f} rows")
    return summed and replaced(summed, sums=jax.tree.map(np.asarray, sums))
