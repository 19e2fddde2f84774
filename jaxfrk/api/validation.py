"""Cross-validation, with rows or whole blocks of space left out."""

import dataclasses
import numbers
from typing import Any

import numpy as np
import pandas as pd

from jaxfrk.api.fit import fit
from jaxfrk.encoding.columns import Table, as_table
from jaxfrk.encoding.frame import Coords, Frame
from jaxfrk.errors import JaxfrkError
from jaxfrk.geometry.sites import label_sites
from jaxfrk.io.totals import without_totals
from jaxfrk.results.scores import summarised

_FOLD = "fold left out"
_BLOCKS_PER_FOLD = 5


@dataclasses.dataclass(frozen=True, eq=False)
class Validation:
    """What `jaxfrk.cross_validate` returns.

    Attributes:
        scores: As from `Fit.score`, over all rows.
        predictions: For each row its `fold`, the `observed` value, its prediction, its `crps` and its `pit`.
    """

    scores: pd.Series
    predictions: pd.DataFrame = dataclasses.field(repr=False)


def cross_validate(
    formula: str,
    data: Table,
    coords: Coords = None,
    *,
    folds: int = 5,
    blocks: float | str | None = None,
    level: float = 0.95,
    seed: int = 0,
    **options: Any,
) -> Validation:
    """Predict each row from a fit that has not seen it. The fits run as one batch.

    Args:
        formula: As in `fit`, but one.
        data: As in `fit`, but one table.
        coords: As in `fit`.
        folds: The number of fits.
        blocks: The width of square blocks that are left out whole, which tests the filling of gaps that wide.
            `"auto"` gives about five for each fold. By default single rows are left out, at random.
        level: That of the intervals.
        seed: That of the folds, and of `fit`.
        options: Others of `fit`.
    """
    if not isinstance(formula, str) or options.get("by") is not None:
        raise JaxfrkError("Cross-validation takes one formula, and no `by`.")
    if not (isinstance(folds, numbers.Integral) and folds > 1 and isinstance(seed, numbers.Integral) and seed >= 0):
        raise JaxfrkError(f"`folds` must be an integer above 1, and `seed` not negative; got {folds!r} and {seed!r}.")
    table = without_totals(as_table(data))
    unit = np.arange(len(table)) if blocks is None else _blocks(table, coords, options.get("manifold"), blocks, folds)
    if (units := unit.max(initial=-1) + 1) < folds:
        raise JaxfrkError(
            f"There are {units} {'blocks' if blocks else 'rows'} for {folds} folds. Use fewer folds or smaller blocks."
        )
    fold = np.random.default_rng(seed).permutation(units)[unit] % folds
    training = pd.concat([table[fold != k].assign(**{_FOLD: f"fold {k}"}) for k in range(folds)])
    options.pop("by", None)
    fits = fit(formula, training, coords, by=_FOLD, seed=seed, **options)
    for name, problem in fits.status.problem[fits.status.problem != ""].items():
        raise JaxfrkError(f"Without {name}, the model cannot be fitted. {problem}")
    found = fits._held_out(table.assign(**{_FOLD: [f"fold {k}" for k in fold]}), level)
    return Validation(summarised(found, level), found.assign(fold=fold))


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
