"""Splitting tables into groups, and naming the group in what goes wrong."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxfrk.encoding.columns import check_spelling, labels, listing, plain_labels, rows, select
from jaxfrk.errors import JaxfrkError, holding_warnings, warn

_MOST_WARNINGS = 10


def split_each(tables: Mapping[Any, pd.DataFrame], by: str) -> dict[str, dict[Any, pd.DataFrame]]:
    """Split each data set."""
    groups: dict[str, dict[Any, pd.DataFrame]] = {}
    for key, table in tables.items():
        places, lacking = split(table, by)
        if len(lacking):
            warn(f"Column {by!r} has no value in {rows(table.index[lacking])}. The fit leaves {len(lacking):,} out.")
        plain = table.set_axis(plain_labels(table.columns), axis=1)
        for name, own in places.items():
            groups.setdefault(name, {})[key] = plain.take(own)
    if not groups:
        raise JaxfrkError(f"Too few rows: none has a value of {by!r}.")
    check_spelling(by, groups)
    return groups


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
