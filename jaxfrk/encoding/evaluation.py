"""Checking the training tables, and working out the formula in each row. This is the last step that reads a table."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxfrk.encoding.baus import SIZE, WEIGHT, BAUs
from jaxfrk.encoding.censoring import SIDE, sides
from jaxfrk.encoding.columns import OpenLevels, check_spelling, count, find_levels, labels, listing, rows, select, typed
from jaxfrk.encoding.datasets import Dataset
from jaxfrk.encoding.encoder import Encoding
from jaxfrk.encoding.formulas.effects import check_inputs, find_members, inputs_of
from jaxfrk.encoding.formulas.formula import parse
from jaxfrk.encoding.frame import Frame
from jaxfrk.encoding.places import Places
from jaxfrk.encoding.support import Support, incomplete, outside
from jaxfrk.errors import JaxfrkError, warn
from jaxfrk.geometry.continuum import ALL_NODES, Continuum
from jaxfrk.geometry.cover import Cover
from jaxfrk.geometry.manifolds import western_edge
from jaxfrk.geometry.sites import label_sites
from jaxfrk.linalg.static import replaced

FEWEST_SITES = 5


class Evaluated(NamedTuple):
    """The complete rows of the training tables as arrays. An entry is one site of one row.

    Attributes:
        encoding: With all that these rows have taught it so far.
        index: The labels of all the rows, of which those that are `lacking` a value have been left out.
        labels: Those of the complete rows.
        columns: Those in use, with the number of its level in place of a category.
        cover: The entries, whose `row` counts the complete rows.
        entry_columns: The numeric columns of the trend, at each entry.
        trend: Its design matrix, at each entry.
        inputs: The coordinates of the effects, at each entry.
        offset: The sum of the formula's offsets, at each entry.
        sites: The first entry at each site, and the site of each entry.
    """

    encoding: Encoding
    index: pd.Index
    lacking: NDArray[np.bool_]
    labels: pd.Index
    columns: dict[str, np.ndarray]
    anchors: NDArray[np.floating]
    dataset: NDArray[np.integer]
    summed: NDArray[np.bool_]
    response: NDArray[np.floating]
    censored: NDArray[np.int8] | None
    cover: Cover
    entry_columns: dict[str, np.ndarray]
    trend: NDArray[np.floating]
    inputs: NDArray[np.floating] | None
    offset: NDArray[np.floating] | None
    sites: tuple[NDArray[np.integer], NDArray[np.integer]]

    def column(self, name: str) -> pd.Series:
        """Return a column with the labels of its rows, which an error can name."""
        return pd.Series(self.columns[name], self.labels, name=name, copy=False)

    @property
    def is_row_by_row(self) -> bool:
        """Whether all the rows are complete points, each of which would be worked out alike without the others."""
        encoding, cells = self.encoding, self.encoding.support.cells
        learns = encoding.trend.transforms or encoding.response.transforms or encoding.support.frame.clock
        is_plain = self.inputs is None and self.offset is None and self.censored is None and not self.lacking.any()
        return is_plain and not learns and isinstance(cells, Continuum) and cells.origin is None

    def only(self, chosen: NDArray[np.integer]) -> Self:
        """Return what `evaluate` would for some of the rows, if they are `is_row_by_row`, or else raise."""
        support, labels, cover = self.encoding.support, self.labels.take(chosen), self.cover.take(chosen)
        first, _ = sites = label_sites(cover.coords)
        _check_size(len(chosen), len(first))
        west = _west(cover.coords, support.frame)
        if support.borrowed and west != support.west:
            raise JaxfrkError("The longitudes of these rows begin elsewhere than those of all.")
        cells = Continuum.for_data(cover.coords, np.empty(0, object), support.frame.surface)
        arrays = "lacking", "anchors", "dataset", "summed", "response", "trend"
        return self._replace(
            encoding=replaced(self.encoding, support=replaced(support, cells=cells, west=west)),
            index=labels,
            labels=labels,
            columns={name: values[chosen] for name, values in self.columns.items()},
            cover=cover._replace(row=np.arange(len(chosen))),
            entry_columns={name: values[chosen] for name, values in self.entry_columns.items()},
            sites=sites,
            **{name: getattr(self, name)[chosen] for name in arrays},
        )


def evaluate(
    formula: str,
    tables: Mapping[Any, pd.DataFrame],
    datasets: Sequence[Dataset],
    frame: Frame,
    baus: BAUs | None,
    are_counts: bool = False,
) -> Evaluated:
    """Read the columns that a formula and some data sets use. Incomplete rows are left out, with a warning."""
    left, right = parse(formula)
    borrowed = [name for name in right.columns if _is_borrowed(name, tables.values(), frame, baus)]
    own = [name for name in right.columns if name not in borrowed]
    limits = [SIDE] * any(SIDE in each.columns for each in tables.values())
    table, places, dataset = _stacked(tables, datasets, frame, [*left.columns, *own, *limits])
    free = [name for name in own if all(name not in each.columns for each in datasets)]
    levels = _levels(table[free], right.groups)
    if baus is not None:
        baus = baus._with(baus._columns[[name for name in baus._columns if name in [*borrowed, WEIGHT, SIZE]]])
        levels |= _levels(baus._columns, right.groups)
    table = typed(table, {name: levels[name] for name in own if name in levels})

    usable = ~incomplete(places.missing, table.isna())[0]
    points, polygons = places.points[usable & ~places.areal], places.polygons[usable & places.areal]
    coarse = are_counts or frame.clock is not None
    cells = Continuum.for_data(points, polygons, frame.surface, coarse) if baus is None else baus
    support = Support(frame, cells, tuple(borrowed), _west(places.points[usable], frame))
    cover = support.cover(places, usable, ALL_NODES)
    _check_cover(cover, support, places, usable, table.index)
    entries, missing = support.entries(table, cover, levels)
    lacking, description = incomplete(table.isna(), places.missing, missing)
    if lacking.any():
        warn(f"{description}. The fit leaves {'it' if lacking.sum() == 1 else 'them'} out.")
    lacking |= _unobserved(table, datasets, left.columns)

    summed = np.array([each.aggregate == "sum" for each in datasets])[dataset]
    if baus is None and (wrong := summed & ~places.areal & ~lacking).any():
        raise JaxfrkError(
            f"aggregate='sum' needs polygons or `baus`, but there is a point in {rows(table.index[wrong])}."
        )
    index, row = table.index, ((~lacking).cumsum() - 1)[cover.row]
    if lacking.any():
        kept = ~lacking[cover.row]
        cover, entries, row = cover.take(kept), entries[kept], row[kept]
        table, dataset, summed = table[~lacking], dataset[~lacking], summed[~lacking]
    entries = entries.assign(**{name: entries[name].cat.remove_unused_categories() for name in levels})
    anchors = places.points[~lacking]
    if places.times is not None:
        anchors = np.column_stack([anchors, places.times[~lacking, 0]])
    at_site = np.bincount(row, minlength=len(table)) == 1
    anchors[at_site] = cover.coords[at_site[row]]
    first, site = label_sites(cover.coords)
    _check_size(len(table), len(first) if at_site.all() else len(label_sites(anchors)[0]))

    response, response_memory = left.learn(table)
    if response.shape[1] != 1:
        raise JaxfrkError(f"The left side of the formula gives {response.shape[1]} columns. Use one numeric response.")
    (by_entry, memory), members, inputs = right.learn(entries), find_members(right.effects, entries), None
    values = right.inputs(entries, by_entry, memory, learns=True)
    if right.effects:
        check_inputs(right.effects, inputs := inputs_of(right.effects, members, entries, values))
        first, site = label_sites(np.column_stack([cover.coords, inputs]))
    levels = {name: list(entries[name].cat.categories) for name in levels if name not in right.groups}
    memories, unwhitened = (memory, response_memory), np.eye(by_entry.shape[1])
    encoding = Encoding(formula, support, tuple(datasets), levels, *memories, unwhitened, members=members or None)
    return Evaluated(
        encoding=replaced(encoding, unit=_unit(tables.values(), left.columns)),
        index=index,
        lacking=lacking,
        labels=table.index,
        columns={name: (x.cat.codes if x.dtype.name == "category" else x).to_numpy() for name, x in table.items()},
        anchors=anchors,
        dataset=dataset,
        summed=summed,
        response=response[:, 0],
        censored=sides(table, left, response_memory, response[:, 0]),
        cover=cover._replace(row=row),
        entry_columns={name: entries[name].to_numpy(float) for name in right.fixed if name not in levels},
        trend=by_entry,
        inputs=inputs,
        offset=right.offset(values),
        sites=(first, site),
    )


def _unit(tables: Collection[pd.DataFrame], response: list[str]) -> str | None:
    """Return the unit of the one column on the left side, if any table states it."""
    stated = sorted({table.attrs.get("units", {}).get(name) for table in tables for name in response} - {None})
    if len(response) == 1 and len(stated) > 1:
        warn(f"The data sets give {response[0]!r} the units {listing(stated)}. If those differ, convert one.")
    return stated[0] if len(response) == len(stated) == 1 else None


def _west(points: np.ndarray, frame: Frame) -> float:
    return western_edge(points) if frame.manifold.spherical and len(points) else -180.0


def _levels(table: pd.DataFrame, groups: Collection[str]) -> dict[str, list[str]]:
    """Return those of the factors. A column that names groups is one, whatever it holds."""
    found = find_levels(table[[name for name in table.columns if name not in groups]])
    for name in (name for name in groups if name in table.columns):
        found[name] = OpenLevels(labels(table[name]).dropna().unique())
        check_spelling(name, found[name])
    return found


def _is_borrowed(name: str, tables: Collection[pd.DataFrame], frame: Frame, baus: BAUs | None) -> bool:
    if name in frame.coords:
        return frame.named or not all(name in table.columns for table in tables)
    return baus is not None and name in baus._columns


def _stacked(
    tables: Mapping[Any, pd.DataFrame], datasets: Sequence[Dataset], frame: Frame, names: list[str]
) -> tuple[pd.DataFrame, Places, NDArray[np.integer]]:
    """Join the columns in use. The rows of several data sets are labelled by data set and row."""
    errors = [each.columns for each in datasets]
    places = list(map(frame.read, tables.values()))
    selected = [select(table, [*names, *own]) for table, own in zip(tables.values(), errors, strict=True)]
    dataset = np.repeat(np.arange(len(tables)), list(map(len, selected)))
    if len(tables) == 1:
        return selected[0], places[0], dataset

    def stack(parts: list[pd.DataFrame], absent: object) -> pd.DataFrame:
        columns = list(dict.fromkeys(name for part in parts for name in part.columns))
        filled = [part.reindex(columns=columns, fill_value=absent) for part in parts]
        return pd.concat([part.set_axis(part.index.to_flat_index()) for part in filled], keys=list(tables))

    points, polygons, missing, times = zip(*places, strict=True)
    steps = None if frame.clock is None else np.concatenate(times)
    joined = Places(np.concatenate(points), np.concatenate(polygons), stack(list(missing), False), steps)
    return stack(selected, 1.0), joined, dataset


def _check_cover(cover: Cover, support: Support, places: Places, usable: NDArray[np.bool_], index: pd.Index) -> None:
    beyond, description = outside(cover, usable, index)
    if beyond.any():
        raise JaxfrkError(f"{description}. Extend the BAUs, check their coordinates, or remove those rows.")
    if (mostly_outside := support.covered_shares(places, usable) < 0.25).any():
        warn(f"The BAUs cover under a quarter of the polygon in {rows(index[mostly_outside])}. It counts as that part.")


def _unobserved(table: pd.DataFrame, datasets: Sequence[Dataset], responses: list[str]) -> NDArray[np.bool_]:
    """Mark, with a warning, the rows with no exposure or no trials and no events. They say nothing."""
    marked = np.zeros(len(table), bool)
    for size in {each.size for each in datasets} - {None}:
        if (empty := (table[size] == 0).to_numpy() & (table[responses] == 0).any(axis=1).to_numpy()).any():
            warn(
                f"Column {size!r} is zero in {count(empty.sum(), 'row')} with no events ({rows(table.index[empty])})."
                " Such a row says nothing, so the fit leaves it out."
            )
        marked |= empty
    return marked


def _check_size(complete: int, sites: int) -> None:
    if sites < FEWEST_SITES:
        raise JaxfrkError(
            f"Too few rows: the data has {count(complete, 'complete row')} at {count(sites, 'distinct site')},"
            f" and a fit needs at least {FEWEST_SITES} sites."
        )
