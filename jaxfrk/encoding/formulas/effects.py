"""The terms of a formula that have random coefficients, and the coordinate that each adds to a site."""

import ast
import contextlib
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfrk.encoding.columns import count, labels
from jaxfrk.encoding.formulas.expressions import Expression
from jaxfrk.errors import JaxfrkError, warn

SPARE_LEVELS = 16  # at least: coefficients that no row informs, which new levels take
_KNOTS, _MOST_KNOTS = 20, 100
_NEAR = 0.05  # of the range of a smooth
_CALL = re.compile(r"\s*(s|field)\s*\(")


class Effect(NamedTuple):
    """A smooth `s`, a varying coefficient `field`, or a random intercept `group`.

    Attributes:
        input: The column of the trend that holds its covariate; or the column of the data that names the groups.
    """

    kind: str
    input: str
    knots: int = _KNOTS

    @property
    def text(self) -> str:
        """What results call it."""
        return f"(1 | {self.input})" if self.kind == "group" else f"{self.kind}({self.input})"


def read_call(source: str, quoted: Mapping[str, str]) -> tuple[Effect, Expression] | None:
    """Read `s(x)`, `s(x, k=8)` or `field(x)`, if that is what a factor is. x is checked like any other."""
    if not _CALL.match(source):
        return None
    with contextlib.suppress(SyntaxError, MemoryError, UnicodeError):
        match ast.parse(source.strip(), mode="eval").body:
            case ast.Call(ast.Name(kind), [argument], []):
                return Effect(kind, (inner := Expression(ast.unparse(argument), quoted)).text), inner
            case ast.Call(ast.Name("s"), [argument], [ast.keyword("k", ast.Constant(int(k)))]) if 3 <= k <= _MOST_KNOTS:
                return Effect("s", (inner := Expression(ast.unparse(argument), quoted)).text, k), inner
    raise ValueError(f"s() and field() take one covariate, and s() also a number of knots from k=3 to k={_MOST_KNOTS}")


def find_members(effects: Sequence[Effect], entries: pd.DataFrame) -> dict[str, list[str]]:
    """Return the levels of each column that names groups."""
    found = {x.input: sorted(set(_names(entries[x.input]))) for x in effects if x.kind == "group"}
    for name, levels in found.items():
        if len(levels) < 2:
            raise JaxfrkError(
                f"The random effect (1 | {name}) has only one level, {levels[0]!r}, so it has no variance to estimate."
                " Remove it from the formula."
            )
    return found


def coefficients_for(levels: int) -> int:
    """Return how many a random intercept has. They come in steps, so that similar data share their programs."""
    return levels + SPARE_LEVELS + -levels % SPARE_LEVELS


def inputs_of(
    effects: Sequence[Effect],
    members: Mapping[str, list[str]],
    entries: pd.DataFrame,
    matrix: np.ndarray,
    names: Sequence[str],
) -> np.ndarray:
    """Return each effect's coordinate at each entry, given the trend's matrix there and the names of its columns."""
    found = np.empty((len(entries), len(effects)))
    for column, effect in zip(found.T, effects, strict=True):
        if effect.kind == "group":
            column[:] = _numbers(entries[effect.input], members[effect.input])
        elif effect.input in names:
            column[:] = matrix[:, list(names).index(effect.input)]
        else:
            raise JaxfrkError(f"{effect.text} needs one column of numbers. For a factor, write (1 | name).")
    return found


def check_inputs(effects: Sequence[Effect], inputs: np.ndarray) -> None:
    """Raise if the training values cannot show an effect."""
    for effect, values in zip(effects, inputs.T, strict=True):
        if effect.kind == "s" and (distinct := len(np.unique(values))) < 3:
            raise JaxfrkError(
                f"The smooth {effect.text} has only {count(distinct, 'distinct value')}, and a curve needs three."
                f" Write {effect.input} without s(), or leave it out."
            )


def find_ends(effects: Sequence[Effect], inputs: np.ndarray) -> dict[str, list[float]]:
    """Return the least and the largest value of each smooth's covariate."""
    both = zip(effects, inputs.T, strict=True)
    return {effect.input: [float(values.min()), float(values.max())] for effect, values in both if effect.kind == "s"}


def held_within(ends: Mapping[str, list[float]], matrix: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Keep each smooth at its last value beyond the data. Through a link, its uncertain slope would swamp any mean."""
    matrix = np.array(matrix) if ends else matrix
    for name, (low, high) in ends.items():
        column = matrix[:, list(names).index(name)]
        if far := np.count_nonzero(np.abs(column - column.clip(low, high)) > _NEAR * (high - low)):
            warn(
                f"s({name}) covers {low:g} to {high:g}, and {far:,} of {len(column):,} values lie well beyond. There it"
                " keeps its value at the nearer end."
            )
        column[:] = column.clip(low, high)
    return matrix


def _names(column: pd.Series) -> pd.Series:
    names = labels(column)
    return names.map({name: name.removesuffix(" 00:00:00") for name in names.dropna().unique()})


def _numbers(column: pd.Series, levels: list[str]) -> np.ndarray:
    """Number the known levels from 0, and new ones after them with the commonest first. 7 and '007' are one level."""
    names, known = _names(column), {name: number for number, name in enumerate(levels)}
    new = [name for name in names.value_counts().index if name not in known]
    values = pd.to_numeric(pd.Series([*levels, *new], dtype=object), errors="coerce").tolist()
    by_value = {value: number for number, value in enumerate(values[: len(levels)]) if abs(value) < 2**53}
    known |= {
        name: by_value[value] for name, value in zip(new, values[len(levels) :], strict=True) if value in by_value
    }
    new = [name for name in new if name not in known]
    return names.map(known | {name: number for number, name in enumerate(new, len(levels))}).to_numpy(float)
