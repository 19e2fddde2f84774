"""A scikit-learn estimator."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxfrk.api.fit import fit
from jaxfrk.encoding.learning import FEWEST_SITES
from jaxfrk.errors import JaxfrkError, explaining, require

__all__ = ["FRKRegressor"]

_base, _checks = require("sklearn.base", "sklearn"), require("sklearn.utils.validation", "sklearn")


class FRKRegressor(_base.RegressorMixin, _base.BaseEstimator):  # type: ignore[name-defined]
    """A field over some columns of X, plus a trend that is linear in the others.

    Args:
        coords: The places of the coordinate columns or, in a DataFrame, their names.
        family: As in `jaxfrk.fit`.
        resolution: As in `jaxfrk.fit`.
        manifold: As in `jaxfrk.fit`.
        options: Others of `jaxfrk.fit`.

    Attributes:
        fit_: The `jaxfrk.Fit`, whose columns are named x0, x1 and so on.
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

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model. Columns that others determine, as in a one-hot encoding, are left out of the trend."""
        least = {"ensure_min_samples": FEWEST_SITES, "ensure_min_features": len(self.coords)}
        with explaining("X and y cannot be used."):
            X, y = _checks.validate_data(self, X, y, y_numeric=True, dtype=np.float64, **least)
        table, names = _table(X).assign(response=y), list(getattr(self, "feature_names_in_", []))
        known = {name: place for place in range(X.shape[1]) for name in (place, place - X.shape[1], *names[place:][:1])}
        if not all(name in known for name in self.coords):
            raise JaxfrkError(f"`coords` is {self.coords!r}, but X has the columns {names or X.shape[1]}.")
        places, trend = [known[name] for name in self.coords], list[int]()
        scaled = (X - X.mean(axis=0)) / np.maximum(np.ptp(X, axis=0), np.finfo(float).tiny)
        for place in range(X.shape[1]):
            if place not in places and np.linalg.matrix_rank(scaled[:, [*trend, place]], rtol=1e-9) > len(trend):
                trend.append(place)
        formula, coords = " + ".join(["response ~ 1", *table.columns[trend]]), list(table.columns[places])
        chosen = {"family": self.family, "resolution": self.resolution, "manifold": self.manifold}
        self.fit_ = fit(formula, table, coords, **chosen | (self.options or {}))
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the mean, and on request the standard deviation of a new measurement."""
        _checks.check_is_fitted(self)
        table = _table(_checks.validate_data(self, X, reset=False, dtype=np.float64))
        found = self.fit_.predict(table, "observation" if return_std else "mean")
        return (found["mean"].to_numpy(), found["sd"].to_numpy()) if return_std else found["mean"].to_numpy()


def _table(X: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(X).add_prefix("x")
