"""Predicting the points of many groups at once: one pass over the table, a few compiled calls, one set of quantiles."""

import collections
import contextlib
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxfrk.encoding.encoder import Encoding, NewRows
from jaxfrk.encoding.formulas.formula import parse
from jaxfrk.encoding.groups import complete_groups
from jaxfrk.errors import holding_warnings, unless_troubled
from jaxfrk.fitting.batch.kriging import krige_together
from jaxfrk.io.missing import has_codes
from jaxfrk.linalg.stacks import picked, stacked
from jaxfrk.linalg.static import replaced
from jaxfrk.results.predictive.blocks import as_points
from jaxfrk.results.predictive.distributions import Gaussian
from jaxfrk.results.predictive.prediction import AtPoints, Predictive

About = Callable[[str], contextlib.AbstractContextManager[None]]


def encoded_together(
    table: pd.DataFrame,
    places: Mapping[str, np.ndarray],
    encodings: Mapping[str, Encoding],
    encode: Callable[[str, Encoding, pd.DataFrame], NewRows],
) -> Iterator[tuple[str, NewRows]]:
    """Yield the new rows of each group whose rows are complete points, with nothing in them to warn of.

    Args:
        table: The new rows of all the groups.
        places: Those of each group's rows in the table.
        encodings: That of each group.
        encode: Encodes a table for a group, with another encoding in place of its own.
    """
    alike = collections.defaultdict[Hashable, dict[str, np.ndarray]](dict)
    for name, encoding in encodings.items():
        alike[_way_of_reading(encoding) or name][name] = places[name]
    for own_places in alike.values():
        first = encodings[first_name := next(iter(own_places))]
        signs = first.signs
        chosen, numbers = complete_groups(table, {*signs, *parse(first.formula)[1].columns}, own_places)
        plain, own = replaced(first, whitening=np.eye(len(first.whitening)), extremes=None), table.take(chosen)
        whole = unless_troubled(lambda: encode(first_name, plain, own)) if numbers else None  # noqa: B023
        if whole is None or not (whole.at_points and whole.complete.all()):
            continue
        columns = {name: x.to_numpy(float) for name, x in own.items() if name in signs and x.dtype.kind in "fiu"}
        for name, rows in numbers.items():
            if (
                found := _own_rows(whole, rows, encodings[name], {k: x[rows] for k, x in columns.items()}, signs)
            ) is not None:
                yield name, found


def predicted_together(asked: Mapping[str, Predictive], about: About) -> Iterator[tuple[list[str], AtPoints]]:
    """Yield the names of some groups, and the distributions at all their points. Those in no batch are left out."""
    names = [name for name, each in asked.items() if each.has_formula]
    conditioned: list[Any] = [asked[name].conditioned for name in names]
    points = [
        as_points(each.conditioned.data, each.rows, each.smooth, each.conditioned.data.identified)
        for each in map(asked.__getitem__, names)
    ]
    alike = collections.defaultdict[Hashable, dict[str, AtPoints]](dict)
    for number, kriged in krige_together([each.kriging for each in conditioned], points):
        each = asked[name := names[number]]
        with about(name):
            found = replaced(each, conditioned=conditioned[number].with_kriged(kriged)).at_points(lambda _: None)
        # The distribution of a measurement takes one family for all its rows.
        parameters = [x.tobytes() for x in jax.tree.leaves(found.family) if found.target == "observation"]
        alike[jax.tree.structure((found.family, found.error)), *parameters][name] = found
    return ((list(parts), _joined(list(parts.values()))) for parts in alike.values())


def _way_of_reading(encoding: Encoding) -> Hashable:
    """Return what tells apart encodings that would read new rows differently, or None if it is like no other."""
    support, trend = encoding.support, encoding.trend
    if trend.transforms or support.frame.clock is not None:
        return None
    weights = tuple(each.unit_weight for each in encoding.datasets)
    return support.frame, support.borrowed, support.west, trend.names, repr((encoding.levels, trend.levels)), weights


def _own_rows(whole: NewRows, rows: np.ndarray, encoding: Encoding, columns: Any, signs: Any) -> NewRows | None:
    """Return a run of the rows as one group's encoding would, unless it would warn."""
    own = slice(rows[0], rows[-1] + 1)
    index, matrix = whole.index[own], whole.covariates[own]
    if encoding.codes is None and has_codes(columns, signs, encoding.extremes):
        return None
    with holding_warnings() as messages:
        encoding.check_range(matrix, index)
    if messages:
        return None
    entries = (
        rows - rows[0],
        whole.weight[own],
        whole.coords[own],
        matrix @ encoding.whitening,
        whole.fine_scale_weight[own],
        whole.offset[own],
    )
    return NewRows(index, whole.complete[own], None if whole.std is None else whole.std[own], whole.size[own], *entries)


def _joined(parts: Sequence[AtPoints]) -> AtPoints:
    first, owner = parts[0], np.repeat(np.arange(len(parts)), [len(part.size) for part in parts])
    mean, variance, size, error = jax.tree.map(
        lambda *each: np.concatenate(each), *((*part.latent.moments(), part.size, part.error) for part in parts)
    )
    by_point = first.target == "mean" and bool(jax.tree.leaves(first.family))
    family = picked(stacked([part.family for part in parts]), owner) if by_point else first.family
    return AtPoints(Gaussian(mean, variance), family, first.target, size, error, by_point)
