"""Checking the training tables, and learning how to encode them."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from numpy.typing import NDArray

from jaxfrk.encoding.baus import SIZE, WEIGHT, BAUs
from jaxfrk.encoding.censoring import SIDE, sides
from jaxfrk.encoding.columns import OpenLevels, check_spelling, count, find_levels, labels, rows, select, typed
from jaxfrk.encoding.copies import without_copies
from jaxfrk.encoding.datasets import Dataset, source_of
from jaxfrk.encoding.degenerate import check_variation, residuals, whitening, with_half_events
from jaxfrk.encoding.encoder import SPAN, Encoding
from jaxfrk.encoding.families import check_events, check_response, check_sizes
from jaxfrk.encoding.formulas.effects import check_inputs, find_ends, find_members, inputs_of
from jaxfrk.encoding.formulas.formula import Memory, mentions, parse
from jaxfrk.encoding.frame import Frame
from jaxfrk.encoding.places import Places
from jaxfrk.encoding.sample import Sample
from jaxfrk.encoding.support import Support, incomplete, outside
from jaxfrk.errors import JaxfrkError, warn
from jaxfrk.families.abstract import Family
from jaxfrk.families.binomial import Binomial
from jaxfrk.geometry.continuum import ALL_NODES, Continuum
from jaxfrk.geometry.cover import Cover
from jaxfrk.geometry.manifolds import Extended, western_edge
from jaxfrk.geometry.semivariance import intercept
from jaxfrk.geometry.sites import label_sites, strays
from jaxfrk.io.missing import far_values

FEWEST_SITES = 5
_MOST_CODES = 200
_SMALLEST_STD = 1e-6  # of the response's standard deviation; it stands in for an error of zero


def learn(
    formula: str,
    tables: Mapping[Any, pd.DataFrame],
    datasets: Sequence[Dataset],
    frame: Frame,
    baus: BAUs | None,
    family: Family | None = None,
    may_be_constant: bool = False,
) -> tuple[Encoding, Sample]:
    """Encode the training tables. A response that never varies is an error, unless it `may_be_constant`."""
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
    cells = Continuum.for_data(points, polygons, frame.surface) if baus is None else baus
    west = western_edge(places.points[usable]) if frame.manifold.spherical and usable.any() else -180.0
    support = Support(frame, cells, tuple(borrowed), west)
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
    cover, entries = cover.take(~lacking[cover.row]), entries[~lacking[cover.row]]
    entries = entries.assign(**{name: entries[name].cat.remove_unused_categories() for name in levels})
    index, table, dataset, row = table.index, table[~lacking], dataset[~lacking], ((~lacking).cumsum() - 1)[cover.row]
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
    if right.effects:
        check_inputs(right.effects, inputs := inputs_of(right.effects, members, entries, by_entry, memory.names))
        first, site = label_sites(np.column_stack([cover.coords, inputs]))
    _check_leverage(by_entry, memory.names, [*frame.coords, *frame.time], entries.index)
    shares = cover.weights(summed & (family is None))
    weights = scipy.sparse.csr_array((shares, (row, site)))
    matrix, totals = scipy.sparse.csr_array((shares, (row, np.arange(len(row))))) @ by_entry, weights.sum(axis=1)
    mixing = whitening(matrix / totals[:, None], memory.names)
    sites, name = (cover.coords[first], cover.fine_scale_weight[first]), response_memory.names[0]
    ones = np.ones(len(table))
    sample = Sample(*sites, weights, anchors, response[:, 0], matrix @ mixing, ones, dataset, source_of(datasets))
    censored = sides(table, left, response_memory, sample.response)
    sample = dataclasses.replace(sample, censored=censored, inputs=None if inputs is None else inputs[first])
    if family is not None:
        size = np.where(summed[~lacking], np.bincount(row, cover.area), 1)
        for column in {each.size for each in datasets} - {None}:
            size = size * check_sizes(table[column], family)
        check_response(family, sample.response, size, name, table.index)
        distinct = np.unique(row.astype(np.int64) * len(first) + site, return_index=True)[1]
        sample = dataclasses.replace(sample, size=size, entry_covariates=by_entry[distinct] @ mixing)
    if not may_be_constant or sample.constant(family) is None:
        sample, datasets = _prepared(sample, table, datasets, frame, family, name)
        if family is None or not (family.counts or family.exact_zeros):
            sample = without_copies(sample, table[[x for x in own if x not in frame.coords]], len(frame.coords))

    levels = {name: list(entries[name].cat.categories) for name in levels if name not in right.groups}
    sample = sample.averaged() if baus is not None and baus._average else sample
    spans = {name: _span(entries[name].to_numpy(float), name, memory) for name in right.fixed if name not in levels}
    encoding = Encoding(formula, support, tuple(datasets), levels, memory, response_memory, mixing, spans=spans)
    linked = family is not None and (family.link.name != "identity" or family.positive)
    ends = find_ends(right.effects, inputs) if inputs is not None and linked else {}
    learnt: dict[str, Any] = {"members": members or None, "ends": ends or None}
    numeric = [
        *((x, table[x]) for x in left.columns),
        *((x, entries[x]) for x in spans),
        *zip(memory.names, by_entry.T, strict=True),
    ]
    learnt["extremes"] = {name: [float(values.min()), float(values.max())] for name, values in numeric}
    return dataclasses.replace(encoding, rows=_rows(index, lacking, sample), **learnt), sample


def _levels(table: pd.DataFrame, groups: Collection[str]) -> dict[str, list[str]]:
    """Return those of the factors. A column that names groups is one, whatever it holds."""
    found = find_levels(table[[name for name in table.columns if name not in groups]])
    for name in (name for name in groups if name in table.columns):
        found[name] = OpenLevels(labels(table[name]).dropna().unique())
        check_spelling(name, found[name])
    return found


def _span(values: np.ndarray, name: str, memory: Memory) -> np.ndarray | list[float]:
    coded = any(mentions(factor, name) for factor in memory.levels)
    if coded and len(codes := np.unique(values)) <= _MOST_CODES:
        return codes.tolist()
    return np.sort(values)[(np.array(SPAN) * len(values)).astype(int)]


def _rows(index: pd.Index, lacking: NDArray[np.bool_], sample: Sample) -> pd.DataFrame | None:
    place = np.full(len(index), -1)
    place[~lacking] = sample.places()
    numbered = np.array_equal(place, np.arange(len(place))) and index.equals(pd.RangeIndex(len(place)))
    return None if numbered and index.name is None else pd.DataFrame({"place": place}, index)


def _prepared(
    sample: Sample, table: pd.DataFrame, datasets: Sequence[Dataset], frame: Frame, family: Family | None, name: str
) -> tuple[Sample, Sequence[Dataset]]:
    """Check that there is something to map, and mend what would leave the likelihood without a maximum."""
    places = sample.anchors[:, : len(frame.coords)]
    first, place = label_sites(places)
    if (far := strays(places[first], frame.manifold)[place]).any():
        warn(
            f"The place in {rows(table.index[far])} is far from all the others, at"
            f" ({', '.join(f'{x:g}' for x in places[far][0])}). Check it. It says nothing about the field elsewhere."
        )
    if family is not None and family.counts:
        check_events(family, sample.response, sample.scale, name)
        counts = with_half_events(sample.response, sample.scale, sample.covariates, isinstance(family, Binomial))
        return dataclasses.replace(sample, response=counts), datasets
    if family is None:
        check_variation(sample.response / sample.scale, sample.covariates / sample.scale[:, None], name)
    else:
        check_events(family, sample.response, sample.scale, name)
        check_variation(sample.response / sample.scale, sample.covariates, name)
        sample = sample.as_patchy() if family.exact_zeros else sample
    return _with_errors(sample, table, datasets, frame)


def _with_errors(
    sample: Sample, table: pd.DataFrame, datasets: Sequence[Dataset], frame: Frame
) -> tuple[Sample, list[Dataset]]:
    """Find the standard deviation of each measurement, up to any factor that is estimated."""
    std, totals, described = np.ones(len(table)), sample.weights.sum(axis=1), []
    for number, each in enumerate(datasets):
        member = sample.dataset == number
        if member.sum() < (FEWEST_SITES if each.error == "variogram" else 1):
            raise JaxfrkError(f"Too few rows: data set {each.name!r} has {count(member.sum(), 'complete row')}.")
        if each.error == "estimated" and each.column is not None:
            each = dataclasses.replace(each, unit_weight=abs(float(table[each.column][member].median())))
        if each.error == "variogram":
            errors = residuals(sample.response[member], sample.covariates[member])
            manifold = frame.manifold if frame.clock is None else Extended.apart(frame.manifold, sample.anchors)
            std[member] = np.sqrt(intercept(sample.anchors[member], errors, manifold))
        else:
            std[member] = each.squared_std**0.5 if each.column is None else each.std(table[each.column][member])
        if each.error != "estimated":
            std[member] = np.maximum(std[member], _SMALLEST_STD * (sample.response / totals).std() * totals[member])
        described.append(dataclasses.replace(each, squared_std=float(np.mean(std[member] ** 2))))
    return dataclasses.replace(sample, std=std), described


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


def _check_leverage(matrix: np.ndarray, names: Sequence[str], coords: Sequence[str], index: pd.Index) -> None:
    """Warn of a covariate's few values that lie so far out that they alone decide its slope."""
    for name, values in zip(names, matrix.T, strict=True):
        if name in (*coords, "Intercept") or name.endswith("]"):  # stray places have a warning of their own
            continue
        if (far := far_values(values)).any():
            warn(
                f"The covariate {name} is {values[far][0]:.6g} in {rows(index[far])}, far from all its other values. So"
                " few rows decide its slope. Check them, or transform it."
            )


def _check_size(complete: int, sites: int) -> None:
    if sites < FEWEST_SITES:
        raise JaxfrkError(
            f"Too few rows: the data has {count(complete, 'complete row')} at {count(sites, 'distinct site')},"
            f" and a fit needs at least {FEWEST_SITES} sites."
        )
