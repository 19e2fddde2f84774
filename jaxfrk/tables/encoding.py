"""How new rows become the arrays of the core."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxfrk.errors import JaxfrkError, warn
from jaxfrk.tables.baus import BAUs
from jaxfrk.tables.columns import Table, as_frame, select
from jaxfrk.tables.datasets import Dataset, known_errors
from jaxfrk.tables.factors import typed
from jaxfrk.tables.formula import Memory, parse
from jaxfrk.tables.support import Support, incomplete, outside


class NewRows(NamedTuple):
    """The complete rows of a table, which `complete` marks within `index`, as weighted sums over sites.

    Attributes:
        row: With the fields after it, one entry for each site of each complete row, in order.
    """

    index: pd.Index
    complete: NDArray[np.bool_]
    std: NDArray[np.floating] | None
    row: NDArray[np.integer]
    weight: NDArray[np.floating]
    coords: NDArray[np.floating]
    covariates: NDArray[np.floating]
    fine_scale_weight: NDArray[np.floating]

    @property
    def number(self) -> int:
        """The number of complete rows."""
        return int(self.complete.sum())


@dataclasses.dataclass(frozen=True)
class Encoding:
    """Everything that the fit learnt about the columns.

    Attributes:
        levels: The levels of each column that holds text or categories.
        whitening: Multiplies the trend's columns to make them orthonormal over the training rows, so that
            their units and offsets cannot harm the arithmetic.
    """

    formula: str
    support: Support
    datasets: tuple[Dataset, ...]
    levels: dict[str, list[str]]
    trend: Memory
    whitening: NDArray[np.floating]

    def encode(self, new: Table | None, std: str | None, summed: bool) -> NewRows:
        """Encode rows to predict, or else the BAUs. The column `std` is read if it is there."""
        trend, support = parse(self.formula)[1], self.support
        table = support.every_cell() if new is None else as_frame(new)
        places, std = support.frame.read(table), std if std in table.columns else None
        names = [name for name in trend.columns if name not in support.borrowed] + ([] if std is None else [std])
        columns = typed(select(table, names), self.levels)
        usable = ~incomplete(places.missing, columns.isna())[0]
        cover = support.cover(places, usable)
        entries, missing = support.entries(columns, cover, self.levels)
        problems = incomplete(places.missing, columns.isna(), missing), outside(cover, usable, table.index)
        for marked, description in problems:
            if marked.any():
                warn(f"{description}. The predictions there are NaN.")
        if summed and not (isinstance(support.cells, BAUs) or places.areal[usable].all()):
            raise JaxfrkError("A point has no sum without `baus`. Pass polygons, or aggregate='mean'.")
        complete = ~(problems[0][0] | problems[1][0])
        cover, entries = cover.take(complete[cover.row]), entries[complete[cover.row]]
        matrix = trend.apply(entries, self.trend) if len(entries) else np.zeros((0, len(self.whitening)))
        return NewRows(
            index=table.index,
            complete=complete,
            std=None if std is None else known_errors(columns[std][complete]),
            row=(complete.cumsum() - 1)[cover.row],
            weight=cover.weights(np.full(len(table), summed)),
            coords=cover.coords,
            covariates=matrix @ self.whitening,
            fine_scale_weight=cover.fine_scale_weight,
        )
