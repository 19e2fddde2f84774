"""Splitting tables into groups, and naming the group in what goes wrong."""

import contextlib
import functools
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxfrk.encoding.columns import check_spelling, labels, listing, plain_labels, rows, select
from jaxfrk.encoding.drivers import Drivers
from jaxfrk.encoding.evaluation import Evaluated
from jaxfrk.encoding.formulas.formula import parse
from jaxfrk.encoding.frame import Frame
from jaxfrk.encoding.training import Reading, Response, Training, encode, evaluated
from jaxfrk.errors import JaxfrkError, holding_warnings, unless_troubled, warn
from jaxfrk.families.abstract import Family
from jaxfrk.features import Feature
from jaxfrk.io.missing import Sign, has_codes

_MOST_WARNINGS = 10
_NEVER_TOGETHER = {Feature.VARIABLES, Feature.TIME, Feature.BAUS, Feature.VARYING, Feature.BARRIER, Feature.EFFECTS}


class TrainingGroups:
    """The groups of the training tables. Each is encoded as it would be alone.

    Reading a table costs more than a small fit. So the formula is worked out once, for all the groups together, and
    only a group that has something to be warned of, or that lacks a level, is read by itself.
    """

    def __init__(self, tables: Mapping[Any, pd.DataFrame], by: str, reading: Reading):
        self._reading, self._tables = reading, dict[Any, pd.DataFrame]()
        self._places: dict[str, dict[Any, NDArray[np.integer]]] = {}
        for key, table in tables.items():
            table = reading.without_codes(table, Sign.DIGITS)  # a group may hold no other value
            places, lacking = split(table, by)
            if len(lacking):
                warn(
                    f"Column {by!r} has no value in {rows(table.index[lacking])}. The fit leaves {len(lacking):,} out."
                )
            self._tables[key] = table.set_axis(plain_labels(table.columns), axis=1)
            for name, own in places.items():
                self._places.setdefault(name, {})[key] = own
        if not self._places:
            raise JaxfrkError(f"Too few rows: none has a value of {by!r}.")
        check_spelling(by, self._places)

    @property
    def names(self) -> list[str]:
        """The names of the groups, in the order of their first rows."""
        return list(self._places)

    def tables(self, name: str) -> dict[Any, pd.DataFrame]:
        """Return a group's rows of each data set."""
        return {key: self._tables[key].take(own) for key, own in self._places[name].items()}

    def training(self, name: str) -> Training:
        """Encode a group. Its response may be constant."""
        found = unless_troubled(lambda: self._from_the_whole(name))
        return found or encode(self.tables(name), self._reading, may_be_constant=True)

    def _from_the_whole(self, name: str) -> Training | None:
        if self._together is None or name not in self._together[2]:
            return None
        reading, (whole, family, numbers) = self._reading, self._together
        own = whole.only(numbers[name])
        columns = own.columns | dict(zip(own.encoding.support.frame.coords, own.anchors.T, strict=True))
        if reading.codes is None and has_codes(columns, reading.signs, true_zeros=reading.true_zeros):
            return None
        with jax.enable_x64(True):
            response = Response.of(own, family, reading.measurement, may_be_constant=True)
        return Training.of([response], reading, Drivers({}, {}, None))

    @functools.cached_property
    def _together(self) -> tuple[Evaluated, Family | None, dict[str, NDArray[np.integer]]] | None:
        """The rows of the groups that lack no value, their family, and the numbers of each such group among them."""
        reading, ((key, table), *others) = self._reading, self._tables.items()
        if others or reading.features & _NEVER_TOGETHER or table.attrs.get("layers"):
            return None
        used = {*reading.signs, *parse(reading.formula)[1].columns}
        chosen, numbers = complete_groups(table, used, {name: own[key] for name, own in self._places.items()})

        def whole() -> tuple[Evaluated, Family | None]:
            frame = Frame.choose(
                {"the data": (own := table.take(chosen))}, reading.coords, reading.manifold, None, reading.implied
            )
            return evaluated(reading.formula, {key: own}, frame, None, reading.measurement)

        with jax.enable_x64(True):
            found = unless_troubled(whole)
        return (*found, numbers) if found and found[0].is_row_by_row else None


def complete_groups(
    table: pd.DataFrame, columns: Collection[str], places: Mapping[str, NDArray[np.integer]]
) -> tuple[NDArray[np.integer], dict[str, NDArray[np.integer]]]:
    """Return the places of the rows of the groups that lack no value in some columns, and each one's numbers there."""
    lacking = table.loc[:, table.columns.isin(columns)].isna().to_numpy(bool).any(axis=1)
    complete = {name: own for name, own in places.items() if not lacking[own].any()}
    ends = np.cumsum([len(own) for own in complete.values()], dtype=int)
    numbers = {name: np.arange(end - len(own), end) for (name, own), end in zip(complete.items(), ends, strict=True)}
    return np.concatenate([np.zeros(0, int), *complete.values()]), numbers


def split(table: pd.DataFrame, by: str) -> tuple[dict[str, NDArray[np.integer]], NDArray[np.integer]]:
    """Return the places of each group's rows, and of those that have no group."""
    if not isinstance(by, str):
        raise JaxfrkError(f"`by` must be the name of one column; got {by!r}. Join several into one.")
    codes, names = pd.factorize(group_names(select(table, [by])[by]))
    lacking, *places = np.split(np.argsort(codes, kind="stable"), np.bincount(codes + 1).cumsum()[:-1])
    return dict(zip(names, places, strict=True)), lacking


def group_names(column: pd.Series) -> pd.Series:
    """Return the name of each row's group."""
    names = labels(column)
    return names.str.removesuffix(" 00:00:00") if column.dtype.kind == "M" else names


@contextlib.contextmanager
def by_group() -> Iterator[Callable[[str], contextlib.AbstractContextManager[None]]]:
    """Yield a context that puts a group's name on errors and warnings. The warnings come at the end, and only some."""
    held: list[tuple[str, str]] = []

    @contextlib.contextmanager
    def about(name: str) -> Iterator[None]:
        with holding_warnings() as messages:
            try:
                yield
            except JaxfrkError as error:
                raise JaxfrkError(f"Group {name!r}: {error}") from error
        held.extend((name, message) for message in messages)

    yield about
    for name, message in held[:_MOST_WARNINGS]:
        warn(f"Group {name!r}: {message}")
    if others := dict.fromkeys(name for name, _ in held[_MOST_WARNINGS:]):
        warn(f"There are {len(held) - _MOST_WARNINGS:,} more warnings, about {listing(others, 20)}. See `status`.")
