"""A scikit-learn estimator."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd

from jaxfrk.api.fit import fit
from jaxfrk.encoding.evaluation import FEWEST_SITES
from jaxfrk.encoding.places import check_longitude_first
from jaxfrk.errors import JaxfrkError, explaining, require, warn

__all__ = ["FRKRegressor"]

_NAMING_COLUMNS = {"std", "weights", "trials", "exposure", "censored", "time", "by", "varying"}
_base, _checks = require("sklearn.base", "sklearn"), require("sklearn.utils.validation", "sklearn")


class FRKRegressor(_base.RegressorMixin, _base.BaseEstimator):  # type: ignore[name-defined]
    """A field over some columns of X, plus a trend that is linear in the others.

    Args:
        coords: The places of the coordinate columns or, in a DataFrame, their names.
        family: The distribution of the response, as in `jaxfrk.fit`.
        resolution: How fine an automatic basis is, as in `jaxfrk.fit`.
        manifold: The line, the plane or the sphere, as in `jaxfrk.fit`.
        options: Further arguments of `jaxfrk.fit`. They name a column as a DataFrame does, or as x0, x1 and so on. Such
            a column is no covariate.

    Attributes:
        fit_: The `jaxfrk.Fit`, whose columns are named x0, x1 and so on. It is None, with a warning, if Gaussian data
            has under five sites or no more rows than the trend has columns. The estimator is then a linear regression.
    """

    def __init__(
        self,
        coords: Sequence[int | str] = (0, 1),
        *,
        family: Any = "gaussian",
        resolution: float = 1.0,
        manifold: Any = None,
        options: dict[str, Any] | None = None,
    ):
        self.coords, self.family, self.resolution = coords, family, resolution
        self.manifold, self.options = manifold, options

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. Columns that others determine, as in a one-hot encoding, are left out of the trend.

        `sample_weight` is as `weights` in `jaxfrk.fit`: the precision of each row, up to one factor. A row of weight
        zero is left out.
        """
        least = {"ensure_min_samples": FEWEST_SITES, "ensure_min_features": len(self.coords)}
        with explaining("X and y cannot be used."):
            X, y = _checks.validate_data(self, X, y, y_numeric=True, dtype=np.float64, **least)
        table, columns = _table(X).assign(response=y), self._columns()
        if not all(name in columns for name in self.coords):
            names = list(getattr(self, "feature_names_in_", [])) or X.shape[1]
            raise JaxfrkError(f"`coords` is {self.coords!r}, but X has the columns {names}.")
        coords = [columns[name] for name in self.coords]
        options = {"family": self.family, "resolution": self.resolution, "manifold": self.manifold}
        options |= self.options or {}
        self._check_longitude_first(coords, options["manifold"])
        taken = set(coords)
        for option in _NAMING_COLUMNS & set(options):
            options[option] = jax.tree.map(lambda x: columns.get(x, x) if isinstance(x, str) else x, options[option])
            taken |= {name for name in jax.tree.leaves(options[option]) if isinstance(name, str)}
        if sample_weight is not None:
            table, options = _weighted(table, options, sample_weight)
        trend = _independent(table[[name for name in _table(X[:0]).columns if name not in taken]])
        self._size, self._line = options.get("exposure") or options.get("trials"), None
        sites, rows = (len(table[names].drop_duplicates()) for names in (coords, [*coords, *trend]))
        if options["family"] == "gaussian" and (sites < FEWEST_SITES or rows <= len(trend) + 1):
            warn(f"{rows:,} different rows at {sites:,} sites leave no field to estimate. The fit is the trend alone.")
            names = [name for name in _table(X[:0]).columns if name not in taken]
            self.fit_, self._line = None, _Line.through(table, names, options.get("weights"))
        else:
            self.fit_ = fit(" + ".join(["response ~ 1", *trend]), table, coords, **options)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the mean of a new measurement, with its exposure or trials, and on request its standard deviation."""
        _checks.check_is_fitted(self)
        table = _table(_checks.validate_data(self, X, reset=False, dtype=np.float64))
        if self._line is not None:
            mean = self._line.at(table)
            return (mean, np.full(len(mean), self._line.sd)) if return_std else mean
        assert self.fit_ is not None
        if not return_std:
            return self.fit_.predict(table)["mean"].to_numpy() * (table[self._size].to_numpy() if self._size else 1)
        measured = table[self._size].to_numpy() != 0 if self._size else np.ones(len(table), bool)
        found = self.fit_.predict(table[measured], "observation").reindex(table.index, fill_value=0.0)
        return found["mean"].to_numpy(), found["sd"].to_numpy()

    def _columns(self) -> dict[int | str, str]:
        """Return the fit's name for each column of X, by its place from either end and by any name of its own."""
        count, names = self.n_features_in_, getattr(self, "feature_names_in_", [])
        return {key: f"x{place}" for place in range(count) for key in (place, place - count, *names[place:][:1])}

    def _check_longitude_first(self, coords: list[str], manifold: Any) -> None:
        """Raise as `jaxfrk.fit` would if it saw the frame's own names."""
        names = {column: name for name, column in self._columns().items() if isinstance(name, str)}
        if names and len(coords) == 2 and (manifold == "sphere" or getattr(manifold, "spherical", False)):
            check_longitude_first([names[column] for column in coords])


class _Line(NamedTuple):
    """A trend by weighted least squares, with the least slopes that fit. `sd` is that of the response."""

    slopes: pd.Series
    intercept: float
    sd: float

    @classmethod
    def through(cls, table: pd.DataFrame, names: list[str], weights: str | None) -> Self:
        share = np.ones(len(table)) if weights is None else table[weights].to_numpy()
        values = table[[*names, "response"]].to_numpy()
        means = np.average(values, axis=0, weights=share)
        centred = (values - means) * np.sqrt(share / share.sum())[:, None]
        slopes = np.linalg.lstsq(centred[:, :-1], centred[:, -1], 1e-9)[0]
        return cls(pd.Series(slopes, names), means[-1] - means[:-1] @ slopes, float(np.linalg.norm(centred[:, -1])))

    def at(self, table: pd.DataFrame) -> np.ndarray:
        return self.intercept + table[self.slopes.index].to_numpy() @ self.slopes.to_numpy()


def _table(X: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(X).add_prefix("x")


def _weighted(table: pd.DataFrame, options: dict[str, Any], given: Any) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the rows with a positive weight, and options that weigh them."""
    with explaining("`sample_weight` cannot be used."):
        weights = np.asarray(given, float)
    weights = np.full(len(table), weights) if weights.ndim == 0 else weights
    if weights.shape != (len(table),) or not (np.all(np.isfinite(weights) & (weights >= 0)) and weights.any()):
        raise JaxfrkError("`sample_weight` needs a finite weight for each row, none negative and not all zero.")
    table = table.assign(sample_weight=weights)[weights > 0]
    if table.sample_weight.nunique() == 1:
        return table, options
    if options.get("weights") is not None or options.get("std") is not None:
        raise JaxfrkError("`sample_weight` takes the place of the options `weights` and `std`. Give only one of them.")
    return table, options | {"weights": "sample_weight"}


def _independent(columns: pd.DataFrame) -> list[str]:
    """Return the names of the columns that an intercept and those before them do not determine."""
    scaled, kept = (
        (columns - columns.mean()) / np.maximum(columns.max() - columns.min(), np.finfo(float).tiny),
        list[str](),
    )
    for name in columns:
        if np.linalg.matrix_rank(scaled[[*kept, name]].to_numpy(), rtol=1e-9) > len(kept):
            kept.append(name)
    return kept
