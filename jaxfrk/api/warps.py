"""Choosing between `warp="auto"` and no warp, by how well each predicts rows that it has not seen."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxfrk.defaults.posing import pose
from jaxfrk.defaults.problem import Choices, Problem
from jaxfrk.encoding.training import Reading, Training, encode
from jaxfrk.errors import JaxfrkError, holding_warnings
from jaxfrk.fitting.solving import solve
from jaxfrk.linalg.arrays import generator
from jaxfrk.results.joint import fit_of

_HELD_OUT = 0.25
_MOST_FITTED, _MOST_HELD = 3000, 6000  # rows
_FEWEST = 60  # rows, below which those held out say too little and the evidence decides alone


def posed(
    training: Training,
    choices: Choices,
    tables: Mapping[Any, pd.DataFrame],
    reading: Reading,
    report: Callable[[str], None],
) -> Problem:
    """Set up the problem with `pose`, but leave out an automatic warp that does not earn its place."""
    problem = pose(training, choices)
    if not isinstance(choices.warp, str) or problem.solved is not None:
        return problem
    chosen, note = _tried(problem, tables, reading, report)
    notes = (("Warp's trial" if chosen.warp else "Warp", note),) if note else ()
    return (problem if chosen.warp else pose(training, chosen))._replace(notes=notes)


def _tried(
    problem: Problem, tables: Mapping[Any, pd.DataFrame], reading: Reading, report: Callable[[str], None]
) -> tuple[Choices, str]:
    """Return the choices of a problem, without its warp unless that clearly wins; and why."""
    choices, rows = problem.choices, sum(map(len, tables.values()))
    if rows < _FEWEST:
        return choices, ""
    rng, fitted, held = generator(choices.seed), {}, {}
    for key, table in tables.items():
        first = np.any([~table[name].duplicated() for name in problem.encodings[0].levels if name in table], axis=0)
        order = np.argsort(rng.random(len(table)) - first)  # so that every level is fitted
        cut = round(len(table) * min(1 - _HELD_OUT, _MOST_FITTED / rows))
        fitted[key], held[key] = table.iloc[np.sort(order[:cut])], table.iloc[order[cut:][:_MOST_HELD]]

    def scores(warp: Any) -> np.ndarray:
        report(f"Trying {'a' if warp else 'no'} warp on {sum(map(len, fitted.values())):,} rows")
        own = dataclasses.replace(choices, warp=warp, method=None if choices.samples else choices.method)
        trial = fit_of(solve(pose(encode(fitted, reading), own), report))
        return np.concatenate([trial._held_out(x, 0.95, dataset=key).crps for key, x in held.items() if len(x)])

    plain = dataclasses.replace(choices, warp=None)
    try:
        with holding_warnings():  # the whole fit gives them
            both = pd.DataFrame({"without": scores(None), "with": scores(choices.warp)}).dropna()
    except JaxfrkError as error:
        return plain, f"the identity, since no other could be tried: {error}"
    gain, text = both["without"] - both["with"], "{:.4g} without one and {:.4g} with".format(*both.mean())
    mostly = np.sign(gain).sum() > 2 * len(gain) ** 0.5  # a few rows beside a jump can make the mean uncertain
    if gain.mean() > (0 if mostly else gain.sem()):
        return choices, f"held-out CRPS {text}"
    return plain, f"the identity, since held-out rows favour no other: CRPS {text}"
