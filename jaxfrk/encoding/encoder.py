"""How new rows become the arrays of the core."""

import dataclasses
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxfrk.encoding.baus import BAUs
from jaxfrk.encoding.blocks import Block, block_widths, is_rectangle
from jaxfrk.encoding.censoring import SIDE, with_limits
from jaxfrk.encoding.columns import OpenLevels, Table, as_table, rows, select, typed
from jaxfrk.encoding.datasets import NAME, Dataset, source_of, with_name
from jaxfrk.encoding.families import check_sizes
from jaxfrk.encoding.formulas.effects import ANY, AVERAGE, held_within, inputs_of, with_inputs
from jaxfrk.encoding.formulas.formula import Memory, mentions, parse
from jaxfrk.encoding.formulas.inverse import Inverse, inverse_of
from jaxfrk.encoding.frame import matched
from jaxfrk.encoding.places import Places
from jaxfrk.encoding.support import Support, incomplete, outside
from jaxfrk.errors import JaxfrkError, warn
from jaxfrk.families.abstract import Family
from jaxfrk.geometry.blocks import Blocks, rectangles
from jaxfrk.geometry.sites import hash_sites
from jaxfrk.io.missing import Codes, Sign, without_codes
from jaxfrk.linalg.arrays import resized
from jaxfrk.models.axes import Axes
from jaxfrk.models.data import Data

SPAN = 0.01, 0.5, 0.99
_CURVES = re.compile(r"bs\(|cr\(|poly\(.*\[(?!1\])\d+\]$")  # splines warn themselves; a polynomial's line speaks for it
_LEAST_STD = 1e-6  # of the usual one, in an update
_MOSTLY_COVERED = 0.85  # of a polygon, by cells; their ragged edge may miss the rest


class NewRows(NamedTuple):
    """The complete rows of a table, which `complete` marks within `index`, as weighted sums over sites.

    Attributes:
        size: For a family, what multiplies each row's mean. The weights are then those of an average.
        row: With the fields after it, one entry for each site of each complete row, in order.
    """

    index: pd.Index
    complete: NDArray[np.bool_]
    std: NDArray[np.floating] | None
    size: NDArray[np.floating]
    row: NDArray[np.integer]
    weight: NDArray[np.floating]
    coords: NDArray[np.floating]
    covariates: NDArray[np.floating]
    fine_scale_weight: NDArray[np.floating]
    offset: NDArray[np.floating]

    @classmethod
    def of(cls, data: Data, size: NDArray[np.floating]) -> "NewRows":
        """Ask again for the measurements of a model with a family."""
        n, row, areal = len(size), np.arange(data.points), data.footprints
        entries: Any = row, row if data.site is None else data.site, np.ones(len(row)), np.asarray(data.covariates)[row]
        if areal is not None:
            added: Any = data.points + areal.row, areal.site, areal.weight, data.footprint_covariates
            entries = [np.concatenate(both) for both in zip(entries, added, strict=True)]
        row, site, weight, covariates = entries
        fine = np.ones(len(row)) if data.fine_scale_weight is None else np.asarray(data.fine_scale_weight)[site]
        coords, offset = np.asarray(data.coords)[site], np.zeros(n) if data.offset is None else np.asarray(data.offset)
        return cls(pd.RangeIndex(n), np.ones(n, bool), None, size, row, weight, coords, covariates, fine, offset[row])

    @property
    def number(self) -> int:
        """The number of complete rows."""
        return len(self.size)

    @property
    def at_points(self) -> bool:
        """Whether each complete row is the value at one site."""
        return len(self.row) == self.number and bool(np.all(self.weight == 1))

    def take(self, numbers: NDArray[np.integer]) -> "NewRows":
        """Select complete rows."""
        counts = np.bincount(self.row)
        row = np.repeat(np.arange(len(numbers)), counts[numbers])
        chosen = (counts.cumsum() - counts)[numbers][row] + np.arange(len(row)) - np.searchsorted(row, row)
        index, std = self.index[self.complete][numbers], None if self.std is None else self.std[numbers]
        return NewRows(index, np.ones(len(index), bool), std, self.size[numbers], row, *(x[chosen] for x in self[5:]))

    def joined(self, other: "NewRows") -> "NewRows":
        """Put the complete rows of another table after these. The result has no labels and no `std`."""
        other = other._replace(row=other.row + self.number)
        number, both = self.number + other.number, zip(self[3:], other[3:], strict=True)
        return NewRows._make((pd.RangeIndex(number), np.ones(number, bool), None, *map(np.concatenate, both)))

    def entries(self) -> "NewRows":
        """Make each entry a row."""
        ones, index = np.ones(len(self.row)), self.index[self.complete][self.row]
        return NewRows(index, ones > 0, None, ones, np.arange(len(ones)), ones, *self[6:])

    def labels(self) -> NDArray[np.uint32]:
        """Return a seed for each row that follows from its place, and from the number of rows there before it."""
        place = np.zeros(self.number, np.uint32)
        np.add.at(place, self.row, hash_sites(self.coords))
        return place + pd.Series(place).groupby(place).cumcount().to_numpy(np.uint32)


@dataclasses.dataclass(frozen=True)
class Variable:
    """One of several: its number, its factor on the variance of ξ, and its `source` as in `Data`.

    Attributes:
        inputs: The most coordinates that the effects of any variable have. Zeros fill up those of the others.
    """

    number: int
    fine_scale_weight: float
    source: int
    inputs: int = 0


@dataclasses.dataclass(frozen=True)
class Encoding:
    """Everything that the fit learnt about the columns.

    Attributes:
        levels: The levels of each column that holds text or categories.
        whitening: Multiplies the trend's columns to make them orthonormal over the training rows, so that
            their units and offsets cannot harm the arithmetic.
        per_unit: Whether the fit had trials or exposures.
        rows: For each row of the training tables, the `place` of its measurement among those of this variable, or −1.
            None if both are numbered alike from 0.
        spans: The quantiles at `SPAN` of each numeric column of the trend; for the codes of a factor, a list of all.
        members: The levels of each random effect, by its `group`.
        ends: With a link other than the identity, the least and the largest value of each smooth's covariate.
        censored: The column that marks censored values.
        exposures: For the presences of a hurdle, which ignore them, that of each measurement.
        extremes: The least and the largest training value of each numeric column of the formula, and of the trend.
        codes: The numbers that mean a missing value, or None to look for them.
        times: Those of the training rows, in ascending order, as `read_times` gives their starts.
        unit: That of the column on the left side, if a cube or a raster stated one.
    """

    formula: str
    support: Support
    datasets: tuple[Dataset, ...]
    levels: dict[str, list[str]]
    trend: Memory
    response: Memory
    whitening: NDArray[np.floating]
    per_unit: bool = False
    variable: Variable | None = None
    rows: pd.DataFrame | None = None
    spans: dict[str, Any] | None = None
    members: dict[str, list[str]] | None = None
    ends: dict[str, list[float]] | None = None
    censored: str | None = None
    exposures: NDArray[np.floating] | None = None
    extremes: dict[str, list[float]] | None = None
    codes: Codes = None
    times: NDArray[np.floating] | None = None
    unit: str | None = None

    @property
    def axes(self) -> Axes:
        """What the columns of the encoded coordinates hold."""
        frame, own = self.support.frame, sum(each.width for each in parse(self.formula)[1].effects)
        inputs = own if self.variable is None else self.variable.inputs
        return Axes(frame.manifold, frame.clock is not None, self.variable is not None, inputs)

    @property
    def factors(self) -> dict[str, list[str]]:
        """The `levels`, with those of the columns that only name groups."""
        members, numeric = self.members or {}, {name for each in self.datasets for name in each.columns}
        groups = (name for name in parse(self.formula)[1].groups if name not in numeric)
        return self.levels | {name: OpenLevels(members.get(name, ())) for name in groups}

    @property
    def columns(self) -> list[str]:
        """All the columns that the fit may read in a table."""
        return [*parse(self.formula)[0].columns, *self.inputs, *self.support.frame.coords, *self.support.frame.time]

    @property
    def inputs(self) -> list[str]:
        """The columns of the trend and the effects, and those of errors, trials or exposures."""
        return [*parse(self.formula)[1].columns, *(name for each in self.datasets for name in each.columns)]

    def on_cells(self, cells: Table | BAUs) -> "Encoding":
        """Return an encoding that takes the process, and any covariates that they have, from these cells."""
        covariates = parse(self.formula)[1].columns
        table = cells if isinstance(cells, BAUs) else self.read(cells)
        return dataclasses.replace(self, support=self.support.on_cells(table, covariates))

    def places(self, count: int) -> pd.Series:
        """Return the places of `rows`, for a fit of this many measurements."""
        return pd.Series(np.arange(count)) if self.rows is None else self.rows["place"]

    def with_rows(self, count: int, table: pd.DataFrame) -> "Encoding":
        """Note further rows, which follow this many measurements."""
        places = pd.concat([self.places(count), pd.Series(count + np.arange(len(table)), table.index)])
        clock, times = self.support.frame.clock, self.times
        times = times if clock is None or times is None else np.union1d(times, clock.own_times([table]))
        return dataclasses.replace(self, rows=places.to_frame("place"), times=times)

    @property
    def required(self) -> list[str]:
        """The covariates that new rows must have, since neither the BAUs nor the fit can supply them."""
        trend = parse(self.formula)[1]
        supplied = [*self.support.borrowed, *trend.groups, *([NAME] if len(self.datasets) > 1 else [])]
        return [name for name in trend.columns if name not in supplied]

    def read(self, new: Table, like: Dataset | None = None) -> pd.DataFrame:
        """Read new rows, under the names and in the units of the fit. If they are `like` a data set, name it too."""
        (left, right), frame = parse(self.formula), self.support.frame
        others = [*left.columns, *(name for each in self.datasets for name in each.columns)]
        others += right.groups
        table = as_table(new, self.factors, self.codes, self.columns)
        if like is not None and len(self.datasets) > 1:
            table = with_name(table, like.name, set(right.columns) - {*self.support.borrowed, *right.groups})
        table = matched(table, frame, self.required, [*others, *frame.time])
        return without_codes(table, self.signs, self.codes, self.extremes)

    @property
    def signs(self) -> dict[str, Sign]:
        """For each column of new rows, the weakest sign that makes a far value a code for "missing"."""
        frame, errors = self.support.frame, (name for each in self.datasets for name in each.columns)
        signs = {name: Sign.REPEATS for name in parse(self.formula)[1].quantities if name not in self.levels}
        return signs | dict.fromkeys([*frame.coords, *frame.time, *errors], Sign.DIGITS)

    def read_measured(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return new measurements with NaN for any code for "missing" in their response."""
        names = parse(self.formula)[0].columns
        signs = dict.fromkeys(names, Sign.DIGITS if self.censored else Sign.REPEATS)
        return without_codes(table, signs, self.codes, self.extremes, names)

    def observed(self, table: pd.DataFrame) -> NDArray[np.floating]:
        """Return the formula's left side, which is NaN in the rows that lack a part of it."""
        left = parse(self.formula)[0]
        columns = typed(select(table, left.columns), {})
        complete, observed = columns.notna().all(axis=1).to_numpy(), np.full(len(table), np.nan)
        if complete.any():
            observed[complete] = left.apply(columns if complete.all() else columns[complete], self.response)[:, 0]
        return observed

    def inverse(self) -> Inverse:
        """Return the function that undoes the formula's left side, or raise if there is none."""
        return inverse_of(self.formula, self.response, self.extremes)

    def exactly_observed(self, table: pd.DataFrame) -> NDArray[np.floating]:
        """Return the formula's left side in new measurements, with NaN for one that is missing or censored."""
        table = with_limits(
            self.read_measured(table), self.formula, self.censored if self.censored in table.columns else None
        )
        return np.where(table[SIDE] != 0 if SIDE in table.columns else False, np.nan, self.observed(table))

    def complete(self, new: Table, place: int = 0) -> pd.DataFrame:
        """Read further measurements of the data set at a `place`. Those that lack a value get a warning instead."""
        (left, right), support = parse(self.formula), self.support
        table = self.read_measured(self.read(new, self.datasets[place]))
        own = [name for name in right.columns if name not in support.borrowed]
        used = select(table, [*left.columns, *self.datasets[place].columns, *own])
        lacking, description = incomplete(used.isna(), support.frame.read(table).missing)
        if lacking.all():
            raise JaxfrkError("The new data has no complete row.")
        if lacking.any():
            warn(f"{description}. The update leaves {'it' if lacking.sum() == 1 else 'them'} out.")
        return table[~lacking]

    def measurements(self, table: pd.DataFrame, place: int = 0) -> Data:
        """Encode complete Gaussian measurements at points, like those of the data set at a `place`."""
        new, trend = self.encode(table, like := self.datasets[place], True, False, None), parse(self.formula)[1]
        if not (new.at_points and new.complete.all()):
            raise JaxfrkError("Further measurements must be at points, each in one period and within any BAUs.")
        for effect, inputs in with_inputs(trend.effects, self.axes.inputs_of_effects(new.coords)):
            if effect.groups and np.any(inputs[:, 0] >= len((self.members or {})[effect.group])):
                raise JaxfrkError(
                    f"Further measurements have a new level of {effect.group!r}. Fit again with all the rows."
                )
        std = np.full(new.number, like.squared_std**0.5) if new.std is None else new.std
        std, is_alone = (
            np.maximum(std, _LEAST_STD * like.squared_std**0.5),
            len(self.datasets) == 1 and not self.variable,
        )
        source = None if is_alone else np.full(new.number, self.source(place))
        return Data(new.coords, self.observed(table), new.covariates, std, source=source, offset=new.offset)

    def source(self, place: int) -> np.int32:
        """Return that of the data set at a `place`, as in `Data`."""
        return source_of(self.datasets)[place] if self.variable is None else np.int32(self.variable.source)

    def check_range(self, matrix: np.ndarray, index: pd.Index) -> None:
        """Warn of new values of the trend's columns that lie further outside their training range than it is wide."""
        trend, frame, extremes = parse(self.formula)[1], self.support.frame, self.extremes or {}
        covariates = set(trend.quantities) - {*frame.coords, *frame.time}  # whose reach the field's own check knows
        warned = set(self.ends or ())  # smooths that stay within their ends, and say so themselves
        for name, values in zip(self.trend.names, matrix.T, strict=True):
            own = {each for each in covariates if mentions(name, each)}
            if name not in extremes or own <= warned or name in warned or _CURVES.match(name):
                continue
            low, high = extremes[name]
            if (far := np.abs(values - values.clip(low, high)) > high - low).any():
                warned |= own
                warn(
                    f"The fit saw {name} from {low:.4g} to {high:.4g}, but it is {values[far][0]:.4g} in"
                    f" {rows(index[far])}. So far outside, the trend is a guess. Check those values and their units."
                )

    def encode(
        self,
        new: Table | None,
        like: Dataset,
        measured: bool,
        summed: bool | None,
        family: Family | None,
        whole: bool = False,
        block: Block = None,
        sites: np.ndarray | None = None,
    ) -> NewRows:
        """Encode rows to predict.

        Args:
            new: The rows, or None for the BAUs.
            like: The data set that they are like.
            measured: Whether they are new measurements, whose column of errors is read if it is there.
            summed: Whether a row that has an area is a sum, and not a mean. None makes it one wherever it can be.
            family: If there is one, sums are taken on the scale of its mean.
            whole: Whether the rows make up a total, so that none may be left out.
            block: As in `Fit.predict`.
            sites: With a `block`, the distinct places of the training data.
        """
        trend, support = parse(self.formula)[1], self.support
        table = with_name(support.every_cell(), like.name, trend.columns) if new is None else self.read(new, like)
        places, std = support.frame.read(table), like.column if measured and like.column in table.columns else None
        if (size := like.size if measured else None) is not None and size not in table.columns:
            raise JaxfrkError(f"A new measurement needs its {size!r}. Add that column, or predict the target 'mean'.")
        places, blocks = self._with_blocks(places, table.index, block, sites)
        absent = [name for name in trend.groups if name not in table.columns]
        names = [name for name in (*trend.columns, std, size) if name and name not in (*support.borrowed, *absent)]
        columns = typed(select(table, names), self.factors)
        if size is not None and (empty := (columns[size] == 0).to_numpy()).any():
            warn(f"Column {size!r} is zero in {rows(table.index[empty])}, so nothing is measured. There it gives NaN.")
        else:
            empty = np.zeros(len(table), bool)
        usable = ~(incomplete(places.missing, columns.isna())[0] | empty)
        cover = support.cover(places, usable, blocks=blocks)
        entries, missing = support.entries(columns, cover, self.factors)
        problems = incomplete(places.missing, columns.isna(), missing), outside(cover, usable, table.index)
        for marked, description in problems:
            if marked.any() and whole:
                raise JaxfrkError(f"{description}. A total needs every cell. Complete those, or remove them.")
            if marked.any():
                warn(f"{description}. The predictions there are NaN.")
        has_volume = blocks is not None and not support.frame.manifold.spherical
        has_area = places.areal | isinstance(support.cells, BAUs) | has_volume
        if summed and not has_area[usable].all():
            remedy = "Give `area`, a column or a number." if whole else "Pass polygons, or aggregate='mean'."
            raise JaxfrkError(f"A point has no {'area' if whole else 'sum'} without `baus`. {remedy}")
        complete = ~(problems[0][0] | problems[1][0] | empty)
        if len(partial := np.flatnonzero((shares := support.covered_shares(places, complete)) < _MOSTLY_COVERED)):
            warn(
                f"The polygon in {rows(table.index[partial])} reaches beyond the cells of the fit, which cover as"
                f" little as {shares.min():.0%} of it. The result is for that part alone."
            )
        cover, entries = cover.take(complete[cover.row]), entries[complete[cover.row]]
        matrix = trend.apply(entries, self.trend) if len(entries) else np.zeros((0, len(self.whitening)))
        self.check_range(matrix, table.index[cover.row])
        matrix = held_within(self.ends or {}, matrix, self.trend.names)
        sums = has_area & (summed is not False)
        sizes = np.where(sums, np.bincount(cover.row, cover.area, len(table)), 1)[complete]
        inputs, offset = np.zeros((len(entries), 0)), None
        if len(entries):
            offset = trend.offset(values := trend.inputs(entries, matrix, self.trend))
            if trend.effects:
                inputs = inputs_of(trend.effects, self.members or {}, entries, values, ANY if measured else AVERAGE)
        if (own := self.variable) is not None:
            coords = np.column_stack([cover.coords, np.full(len(cover.row), own.number)])
            cover = cover._replace(coords=coords, fine_scale_weight=own.fine_scale_weight * cover.fine_scale_weight)
        if width := self.axes.effects:
            cover = cover._replace(coords=np.column_stack([cover.coords, resized(inputs, width)]))
        return NewRows(
            index=table.index,
            complete=complete,
            std=None if std is None else like.std(columns[std][complete]),
            size=sizes * (1 if size is None or family is None else check_sizes(columns[size][complete], family)),
            row=(complete.cumsum() - 1)[cover.row],
            weight=cover.weights(sums & (family is None)),
            coords=cover.coords,
            covariates=matrix @ self.whitening,
            fine_scale_weight=cover.fine_scale_weight,
            offset=np.zeros(len(cover.row)) if offset is None else offset,
        )

    def _with_blocks(self, places: Places, index: pd.Index, block: Block, sites: Any) -> tuple[Places, Blocks | None]:
        """Turn points into blocks. On a map those are polygons, like any others."""
        if block is None or not len(index):
            return places, None
        frame = self.support.frame
        if is_rectangle(widths := block_widths(block, places, frame, index)):
            return places._replace(polygons=rectangles(places.points, widths, frame.manifold.spherical)), None
        return places, Blocks(widths, sites)
