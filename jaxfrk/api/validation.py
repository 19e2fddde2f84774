"""Cross-validation, with rows, whole blocks of space or whole groups of rows left out."""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from jaxfrk.api.fit import fit
from jaxfrk.encoding.baus import BAUs
from jaxfrk.encoding.blocks import with_footprints
from jaxfrk.encoding.columns import Table, as_table, check_choice, rows, select
from jaxfrk.encoding.formulas.formula import parse
from jaxfrk.encoding.frame import Coords, Frame
from jaxfrk.encoding.groups import group_names
from jaxfrk.encoding.training import Measurement, Reading, encode, name_formulas
from jaxfrk.errors import JaxfrkError, holding_warnings, warn
from jaxfrk.fitting.devices import on_devices
from jaxfrk.geometry.sites import label_sites
from jaxfrk.io.cluster import joined_parts
from jaxfrk.io.missing import read_missing
from jaxfrk.io.totals import without_totals
from jaxfrk.process import computing
from jaxfrk.results.scores import summarised

_FOLD = "fold left out"
_BLOCKS_PER_FOLD = 5


@dataclasses.dataclass(frozen=True, eq=False)
class Validation:
    """What `jaxfrk.cross_validate` returns.

    Attributes:
        scores: As from `Fit.score`, over all rows.
        predictions: For each row its `fold`, the `observed` value, its prediction, its `crps` and its `pit`,
            which is the predicted probability of a lower value.
    """

    scores: pd.Series
    predictions: pd.DataFrame = dataclasses.field(repr=False)


@computing()
def cross_validate(
    formula: str | Sequence[str] | Mapping[str, str],
    data: Table,
    coords: Coords = None,
    *,
    folds: int = 5,
    variable: str | None = None,
    blocks: float | str | None = None,
    groups: str | None = None,
    level: float = 0.95,
    seed: int = 0,
    **options: Any,
) -> Validation:
    """Predict each row from a fit that has not seen it. The fits run as one batch.

    Args:
        formula: The response and the trend, as in `fit`.
        data: The measurements, as in `fit`, but one table.
        coords: The columns that locate each row, as in `fit`.
        folds: The number of fits.
        variable: Of several, the one that is left out and scored, while the others stay known. By default all are left
            out together, and the results have the variable as their first level.
        blocks: The width of square blocks that are left out whole, which tests the filling of gaps that wide.
            `"auto"` gives about five for each fold. By default single rows are left out, at random.
        groups: A column whose groups are left out whole, such as boreholes, stations or cruises. That tests the
            prediction of a new hole, which single rows flatter, since their neighbours in the same hole stay known.
        level: The probability of the intervals that are scored.
        seed: The seed of the folds, and of each fit.
        options: Further arguments of `fit`, such as `family`.
    """
    if options.pop("by", None) is not None:
        raise JaxfrkError("Cross-validation takes no `by`. Call it for each group.")
    formulas = {None: formula} if isinstance(formula, str) else dict[Any, str](name_formulas(formula))
    if variable is not None and variable not in formulas:
        check_choice("variable", variable, [name for name in formulas if name is not None])
    if not (isinstance(folds, numbers.Integral) and folds > 1 and isinstance(seed, numbers.Integral) and seed >= 0):
        raise JaxfrkError(f"`folds` must be an integer above 1, and `seed` not negative; got {folds!r} and {seed!r}.")
    table, reading = _read(formula, data, coords, options, groups)
    if (block := options.pop("block", None)) is not None:
        table = with_footprints({0: table}, block, coords, options.get("manifold"))[0]
    unit, noun = _units(table, coords, options.get("manifold"), blocks, groups, folds)
    if (units := unit.max(initial=-1) + 1) < folds:
        remedy = "Use fewer folds" + " or smaller blocks" * (blocks is not None)
        raise JaxfrkError(f"There are {units} {noun} for {folds} folds, and each fold needs one. {remedy}.")
    fold = np.random.default_rng(seed).permutation(units)[unit] % folds
    if (needed := _needed_by_every_fit(table, reading, fold)).any():
        warn(
            f"Without {rows(table.index[needed])} a term of the trend is unknown, as at a rare level. Every fit keeps"
            " such rows, and they get no prediction and no score."
        )
    hidden = None if variable is None else parse(formulas[variable])[0].columns
    training = pd.concat(
        _without(table, (fold == k) & ~needed, hidden).assign(**{_FOLD: f"fold {k}"}) for k in range(folds)
    )
    fits = fit(formula, training, coords, by=_FOLD, seed=seed, **options)
    for name, problem in fits.status.problem[fits.status.problem != ""].items():
        raise JaxfrkError(f"Without {name}, the model cannot be fitted. {problem}")
    held_out, results = table.assign(**{_FOLD: [f"fold {k}" for k in fold]}), dict[Any, Validation]()
    for name in formulas if variable is None else [variable]:
        own, which = ~needed, {} if name is None else {"variable": name}
        own &= name is None or table[parse(formulas[name])[0].columns].notna().all(axis=1).to_numpy()
        found = fits._held_out(held_out[own], level, devices=options.get("devices"), **which)
        whole = found.set_axis(np.flatnonzero(own)).reindex(range(len(table))).set_axis(table.index)
        results[name] = Validation(summarised(found, level), whole.assign(fold=fold))
    if len(results) == 1:
        return results[variable]
    scores = pd.concat({name: each.scores for name, each in results.items()})
    return Validation(scores, pd.concat({name: each.predictions for name, each in results.items()}))


def _without(table: pd.DataFrame, marked: np.ndarray, columns: list[str] | None) -> pd.DataFrame:
    """Leave out some rows, or just some of their columns."""
    return table[~marked] if columns is None else table.assign(**{name: table[name].mask(marked) for name in columns})


def _read(
    formula: Any, data: Table, coords: Coords, options: dict[str, Any], groups: str | None
) -> tuple[pd.DataFrame, Reading]:
    """Return the table and how to read it. Totals and codes for "missing" are taken out once, for all the folds."""
    measurement = Measurement(**{name: options[name] for name in Measurement._fields if name in options})
    baus, manifold, codes = options.get("baus"), options.get("manifold"), read_missing(options.get("missing", "auto"))
    baus = baus if baus is None or isinstance(baus, BAUs) else BAUs(baus, coords, manifold=manifold)
    reading = Reading(formula, coords, manifold, measurement, options.get("time"), baus, codes=codes)
    with on_devices(options.get("devices")):
        grouping = [groups] if isinstance(groups, str) else []
        table = as_table(data, [*reading.groups, *grouping], codes, [*reading.columns, *grouping])
        table = joined_parts({0: without_totals(table)})[0]
    return reading.without_codes(table), reading


def _needed_by_every_fit(table: pd.DataFrame, reading: Reading, fold: np.ndarray) -> np.ndarray:
    """Mark the rows whose trend the other folds do not determine, such as those of a level that lies in one fold."""
    needed = np.zeros(len(table), bool)
    if not any(parse(each)[1].fixed for each in reading.formulas):
        return needed
    with holding_warnings():  # the fits give them
        responses = encode({0: table.reset_index(drop=True)}, reading).responses
    for encoding, sample, _ in responses:
        place = encoding.places(len(sample.response)).reindex(range(len(table)), fill_value=-1).to_numpy()
        trend = sample.covariates[np.argsort(~sample.at_point, kind="stable")][place] * (place >= 0)[:, None]
        for k in range(fold.max() + 1):
            unknown = scipy.linalg.null_space(np.linalg.qr(trend[fold != k], mode="r"), 1e-9)
            needed |= (fold == k) & (np.linalg.norm(trend @ unknown, axis=1) > 1e-6 * np.linalg.norm(trend, axis=1))
    return needed


def _units(
    table: pd.DataFrame, coords: Coords, manifold: Any, blocks: Any, groups: Any, folds: int
) -> tuple[np.ndarray, str]:
    """Number the parts that are left out whole, and say what they are."""
    if groups is None and blocks is None:
        return np.arange(len(table)), "rows"
    if groups is None:
        return _blocks(table, coords, manifold, blocks, folds), "blocks"
    if blocks is not None or not isinstance(groups, str):
        raise JaxfrkError(f"`groups` takes the name of one column, in place of `blocks`; got {groups!r}.")
    unit = pd.factorize(group_names(select(table, [groups])[groups]))[0]
    if (unit < 0).any():
        raise JaxfrkError(
            f"Column {groups!r} has no value in {rows(table.index[unit < 0])}. Give those rows a group, or remove them."
        )
    return unit, f"groups in {groups!r}"


def _blocks(table: pd.DataFrame, coords: Coords, manifold: Any, width: Any, folds: int) -> np.ndarray:
    points = Frame.choose({"the data": table}, coords, manifold).read(table).points
    points = np.nan_to_num(points - np.nanmin(points, axis=0))
    if width == "auto":
        width = points.max()
        while width > 1e-6 * points.max() and len(label_sites(points // width)[0]) < _BLOCKS_PER_FOLD * folds:
            width *= 0.9
    if not (isinstance(width, numbers.Real) and float(width) > 0):
        raise JaxfrkError(f"`blocks` takes a positive width or 'auto'; got {width!r}.")
    return label_sites(points // float(width))[1]
