"""The coordinates that the effects of a formula add to a site."""

import functools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxfrk.encoding.columns import count, labels
from jaxfrk.encoding.formulas.terms import Effect
from jaxfrk.errors import JaxfrkError, warn

SPARE_LEVELS = 16  # at least: coefficients that no row informs, which new levels take
# The numbers of the level of a row that names none: one whose effect is zero, and one that is new in every row.
AVERAGE, ANY = -1.0, 2.0**23
_NEAR = 0.05  # of the range of a smooth


def find_members(effects: Sequence[Effect], entries: pd.DataFrame) -> dict[str, list[str]]:
    """Return the levels of each random effect, by its `group`."""
    found = {}
    for effect in (each for each in effects if each.groups):
        found[effect.group] = levels = sorted(set(_level_names(effect, entries)))
        if len(levels) < 2:
            raise JaxfrkError(
                f"The random effect {effect.text} has only one level, {levels[0]!r}, so it has no variance to estimate."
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
    values: Mapping[str, np.ndarray],
    unnamed: float = AVERAGE,
) -> np.ndarray:
    """Return the coordinates of all the effects at each entry, given the `values` of their expressions there.

    A random effect whose column the entries lack gets the level `unnamed`.
    """
    columns = []
    for effect in effects:
        if not set(effect.groups) <= set(entries.columns):
            columns.append(np.full(len(entries), unnamed))
        elif effect.groups:
            columns.append(_numbers(_level_names(effect, entries), members[effect.group]))
        columns += [values[text] for text in effect.expressions]
    return np.column_stack(columns)


def with_inputs(effects: Sequence[Effect], inputs: np.ndarray) -> Iterator[tuple[Effect, np.ndarray]]:
    """Pair each effect with its own columns of those coordinates."""
    ends = np.cumsum([each.width for each in effects], dtype=int)
    return ((effect, inputs[:, end - effect.width : end]) for effect, end in zip(effects, ends, strict=True))


def check_inputs(effects: Sequence[Effect], inputs: np.ndarray) -> None:
    """Raise if the training values cannot show an effect."""
    for effect, own in with_inputs(effects, inputs):
        for name, values in zip(effect.covariates, own.T[bool(effect.groups) :], strict=False):
            if effect.kind == "s" and (distinct := len(np.unique(values))) < 3:
                raise JaxfrkError(
                    f"The smooth {effect.text} has only {count(distinct, 'distinct value')} of {name}, and a curve"
                    f" needs three. Write {name} without s(), or leave it out."
                )
            if effect.groups and not np.ptp(values):
                raise JaxfrkError(f"{effect.text} has no slope to estimate, since {name} never varies. Leave it out.")


def find_ends(effects: Sequence[Effect], inputs: np.ndarray) -> dict[str, list[float]]:
    """Return the least and the largest value of each curve's covariate."""
    both = with_inputs(effects, inputs)
    return {effect.covariates[0]: [float(own.min()), float(own.max())] for effect, own in both if effect.is_curve}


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


def _level_names(effect: Effect, entries: pd.DataFrame) -> pd.Series:
    return functools.reduce(
        lambda a, b: a.astype(str) + ":" + b.astype(str).to_numpy(), (_names(entries[x]) for x in effect.groups)
    )


def _names(column: pd.Series) -> pd.Series:
    names = labels(column)
    return names.map({name: name.removesuffix(" 00:00:00") for name in names.dropna().unique()})


def _numbers(names: pd.Series, levels: list[str]) -> np.ndarray:
    """Number the known levels from 0, and new ones after them with the commonest first. 7 and '007' are one level."""
    known = {name: number for number, name in enumerate(levels)}
    new = [name for name in names.value_counts().index if name not in known]
    values = pd.to_numeric(pd.Series([*levels, *new], dtype=object), errors="coerce").tolist()
    by_value = {value: number for number, value in enumerate(values[: len(levels)]) if abs(value) < 2**53}
    known |= {
        name: by_value[value] for name, value in zip(new, values[len(levels) :], strict=True) if value in by_value
    }
    new = [name for name in new if name not in known]
    return names.map(known | {name: number for number, name in enumerate(new, len(levels))}).to_numpy(float)
