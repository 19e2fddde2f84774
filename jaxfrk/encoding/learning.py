"""Checking the training rows as a whole, and learning from them how to encode others."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.sparse
from numpy.typing import NDArray

from jaxfrk.encoding.baus import BAUs
from jaxfrk.encoding.checks.copies import without_copies
from jaxfrk.encoding.checks.degenerate import check_variation, residuals, whitening, with_half_events
from jaxfrk.encoding.columns import count
from jaxfrk.encoding.columns import rows as name_rows
from jaxfrk.encoding.datasets import Dataset, source_of
from jaxfrk.encoding.encoder import SPAN, Encoding
from jaxfrk.encoding.evaluation import FEWEST_SITES, Evaluated
from jaxfrk.encoding.families import check_events, check_response, check_sizes
from jaxfrk.encoding.formulas.effects import find_ends
from jaxfrk.encoding.formulas.formula import Memory, mentions, parse
from jaxfrk.encoding.sample import Sample
from jaxfrk.errors import JaxfrkError, warn
from jaxfrk.families.abstract import Family
from jaxfrk.families.binomial import Binomial
from jaxfrk.geometry.manifolds import Extended
from jaxfrk.geometry.semivariance import intercept
from jaxfrk.geometry.sites import label_sites, strays
from jaxfrk.io.missing import far_values
from jaxfrk.linalg.static import replaced

_PLACE = pd.Index(["place"])
_MOST_CODES = 200
_SMALLEST_STD = 1e-6  # of the response's standard deviation; it stands in for an error of zero


def learn(rows: Evaluated, family: Family | None = None, may_be_constant: bool = False) -> tuple[Encoding, Sample]:
    """Encode the training rows. A response that never varies is an error, unless it `may_be_constant`."""
    encoding, frame, cells = rows.encoding, rows.encoding.support.frame, rows.encoding.support.cells
    (left, right), names = parse(encoding.formula), encoding.trend.names
    datasets: Sequence[Dataset] = encoding.datasets
    _check_leverage(rows, names, [*frame.coords, *frame.time])
    sample, whitened = _sample(rows, family)
    if not may_be_constant or sample.constant(family) is None:
        sample, datasets = _prepared(sample, rows, family)
        if family is None or not (family.counts or family.exact_zeros):
            others = [x for x in right.columns if x not in (*encoding.support.borrowed, *frame.coords)]
            sample = without_copies(sample, [rows.columns[x] for x in others], rows.labels, len(frame.coords))
    sample = sample.averaged() if isinstance(cells, BAUs) and cells._average else sample
    linked = family is not None and (family.link.name != "identity" or family.positive)
    numeric = (
        *((x, rows.columns[x]) for x in left.columns),
        *rows.entry_columns.items(),
        *zip(names, rows.trend.T, strict=True),
    )
    encoding = replaced(
        encoding,
        datasets=tuple(datasets),
        whitening=whitened,
        rows=_rows(rows.index, rows.lacking, sample),
        spans={name: _span(values, name, encoding.trend) for name, values in rows.entry_columns.items()},
        ends=(find_ends(right.effects, rows.inputs) if rows.inputs is not None and linked else None) or None,
        extremes={name: [float(values.min()), float(values.max())] for name, values in numeric},
    )
    return encoding, sample


def _sample(rows: Evaluated, family: Family | None) -> tuple[Sample, NDArray[np.floating]]:
    """Return the measurements as sums over sites, and what has made the columns of their trend orthonormal."""
    cover, (first, site), encoding, n = rows.cover, rows.sites, rows.encoding, len(rows.response)
    shares, starts = cover.weights(rows.summed & (family is None)), np.searchsorted(cover.row, np.arange(n + 1))
    weights = scipy.sparse.csr_array((shares, site, starts), (n, len(first)), copy=len(site) > n)
    if len(site) > n:
        weights.sum_duplicates()
    matrix = shares[:, None] * rows.trend
    matrix = np.add.reduceat(matrix, starts[:-1]) if len(site) > n else matrix
    mixing = whitening(matrix / np.bincount(cover.row, shares)[:, None], encoding.trend.names)
    sample = Sample(
        coords=cover.coords[first],
        fine_scale_weight=cover.fine_scale_weight[first],
        weights=weights,
        anchors=rows.anchors,
        response=rows.response,
        covariates=matrix @ mixing,
        std=np.ones(n),
        dataset=rows.dataset,
        source=source_of(encoding.datasets),
        censored=rows.censored,
        inputs=None if rows.inputs is None else rows.inputs[first],
        offset=_offset(rows, shares, family),
    )
    if family is None:
        return sample, mixing
    size = np.where(rows.summed, np.bincount(cover.row, cover.area), 1)
    for column in {each.size for each in encoding.datasets if each.size is not None}:
        size = size * check_sizes(rows.column(column), family)
    check_response(family, sample.response, size, encoding.response.names[0], rows.labels)
    distinct = np.unique(cover.row.astype(np.int64) * len(first) + site, return_index=True)[1]
    return replaced(sample, size=size, entry_covariates=rows.trend[distinct] @ mixing), mixing


def _offset(rows: Evaluated, shares: np.ndarray, family: Family | None) -> np.ndarray | None:
    """Return that of each measurement."""
    if rows.offset is None:
        return None
    found = np.bincount(row := rows.cover.row, shares * rows.offset)
    if family is not None and not (even := np.isclose(found[row], rows.offset)).all():
        raise JaxfrkError(
            f"With a family, an offset must be the same all over a polygon, and it varies in"
            f" {name_rows(rows.labels[np.unique(row[~even])])}. For a population in each cell, pass `exposure`."
        )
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
    return None if numbered and index.name is None else pd.DataFrame(place[:, None], index, _PLACE, copy=False)


def _prepared(sample: Sample, rows: Evaluated, family: Family | None) -> tuple[Sample, Sequence[Dataset]]:
    """Check that there is something to map, and mend what would leave the likelihood without a maximum."""
    frame, datasets, name = rows.encoding.support.frame, rows.encoding.datasets, rows.encoding.response.names[0]
    places = sample.anchors[:, : len(frame.coords)]
    is_one_site_each = len(rows.cover.row) == len(places) and rows.inputs is None and frame.clock is None
    first, place = rows.sites if is_one_site_each else label_sites(places)
    if (far := strays(places[first], frame.manifold)[place]).any():
        warn(
            f"The place in {name_rows(rows.labels[far])} is far from all the others, at"
            f" ({', '.join(f'{x:g}' for x in places[far][0])}). Check it. It says nothing about the field elsewhere."
        )
    if family is not None and family.counts:
        check_events(family, sample.response, sample.scale, name)
        counts = with_half_events(sample.response, sample.scale, sample.covariates, isinstance(family, Binomial))
        return dataclasses.replace(sample, response=counts), datasets
    if family is None:
        check_variation(
            sample.less_offset(sample.response) / sample.scale, sample.covariates / sample.scale[:, None], name
        )
    else:
        check_events(family, sample.response, sample.scale, name)
        check_variation(sample.response / sample.scale, sample.covariates, name)
        sample = sample.as_patchy() if family.exact_zeros else sample
    return _with_errors(sample, rows)


def _with_errors(sample: Sample, rows: Evaluated) -> tuple[Sample, list[Dataset]]:
    """Find the standard deviation of each measurement, up to any factor that is estimated."""
    std, totals, described, frame = np.ones(len(sample.response)), sample.totals, [], rows.encoding.support.frame
    for number, each in enumerate(rows.encoding.datasets):
        member = sample.dataset == number
        if member.sum() < (FEWEST_SITES if each.error == "variogram" else 1):
            raise JaxfrkError(f"Too few rows: data set {each.name!r} has {count(member.sum(), 'complete row')}.")
        if each.error == "estimated" and each.column is not None:
            each = dataclasses.replace(each, unit_weight=abs(float(np.median(rows.columns[each.column][member]))))
        if each.error == "variogram":
            errors = residuals(sample.less_offset(sample.response)[member], sample.covariates[member])
            manifold = frame.manifold if frame.clock is None else Extended.apart(frame.manifold, sample.anchors)
            std[member] = np.sqrt(intercept(sample.anchors[member], errors, manifold))
        else:
            std[member] = each.squared_std**0.5 if each.column is None else each.std(rows.column(each.column)[member])
        if each.error != "estimated":
            std[member] = np.maximum(std[member], _SMALLEST_STD * (sample.response / totals).std() * totals[member])
        described.append(dataclasses.replace(each, squared_std=float(np.mean(std[member] ** 2))))
    return dataclasses.replace(sample, std=std), described


def _check_leverage(rows: Evaluated, names: Sequence[str], coords: Sequence[str]) -> None:
    """Warn of a covariate's few values that lie so far out that they alone decide its slope."""
    for name, values in zip(names, rows.trend.T, strict=True):
        if name in (*coords, "Intercept") or name.endswith("]"):  # stray places have a warning of their own
            continue
        if (far := far_values(values)).any():
            where = name_rows(rows.labels[rows.cover.row[far]])
            warn(
                f"The covariate {name} is {values[far][0]:.6g} in {where}, far from all its other values."
                " So few rows decide its slope. Check them, or transform it."
            )
