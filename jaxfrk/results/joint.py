"""The fitted model of several variables."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxfrk.encoding.columns import Table, check_choice
from jaxfrk.encoding.encoder import NewRows
from jaxfrk.errors import JaxfrkError
from jaxfrk.fitting.outcome import Outcome
from jaxfrk.linalg.static import replaced
from jaxfrk.results.fit import Fit
from jaxfrk.results.hurdle import HurdleFit
from jaxfrk.results.predictive.blocks import predict_rows
from jaxfrk.results.totals import Total


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class JointFit(Fit):
    """What `jaxfrk.fit` returns for several formulas. Results have the variable as their first level."""

    @property
    def variables(self) -> list[str]:
        """The names of the variables."""
        return list(self._stored.variables)

    @property
    def coefficients(self) -> pd.DataFrame:
        return pd.concat({name: self._one(name).coefficients for name in self.variables})

    def predict(
        self, new: Table | None = None, target: str = "mean", *, variable: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """Cokrige one `variable`, or else all of them. The other arguments are those of `Fit.predict`."""
        return self._each(variable, lambda fit: fit.predict(new, target, **options))

    def simulate(
        self,
        new: Table | None = None,
        draws: int = 1,
        target: str = "mean",
        *,
        variable: str | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Draw one `variable`, or else all. Calls with one seed and number of `draws` are joint too."""
        return self._each(variable, lambda fit: fit.simulate(new, draws, target, **options))

    def cross_covariance(self, new: Table | None, first: str, second: str) -> pd.Series:
        """Return, for each row, the covariance of two variables' errors of prediction, on the link scale."""
        if self._stored.chains is not None:
            raise JaxfrkError("After NUTS, take covariances from the draws of `simulate`.")
        a, b = (self._one(name)._ask(new, "latent", None, "process", None, True) for name in (first, second))
        complete = a.rows.complete & b.rows.complete
        parts = [each.rows.take(np.flatnonzero(complete[each.rows.complete])) for each in (a, b)]
        order = np.argsort(np.concatenate([part.row for part in parts]), kind="stable")
        entries = (np.concatenate(both)[order] for both in zip(parts[0][4:], parts[1][4:], strict=True))
        found = np.full(len(complete), np.nan)
        sums = [] if first == second else [NewRows._make((*parts[0][:4], *entries))]
        if complete.any():
            with self._stored.precision():
                own, other, *total = (
                    predict_rows(a.conditioned, x, False, True, lambda _: None)[1] for x in parts + sums
                )
            found[complete] = (total[0] - own - other) / 2 if total else own
        return pd.Series(found, a.rows.index, name=f"{first}, {second}")

    def _held_out(self, table: pd.DataFrame, level: float, variable: str | None = None, **options: Any) -> pd.DataFrame:
        if variable is None:
            raise JaxfrkError("Name the `variable` to score, since the fit has several.")
        return self._one(variable)._held_out(table, level, **options)

    def _totals(self, cells: pd.DataFrame | None, area: Any, by: list[str], variable: str | None) -> list[Total]:
        if variable is None:
            raise JaxfrkError("Name the `variable` to sum, since the fit has several.")
        return self._one(variable)._totals(cells, area, by, None)

    def _each(self, variable: str | None, function: Callable[[Fit], pd.DataFrame]) -> pd.DataFrame:
        if variable is not None:
            return function(self._one(variable))
        return pd.concat({name: function(self._one(name)) for name in self.variables}, axis=1)

    def _one(self, name: str) -> Fit:
        """Return a view in which one variable's family stands for all."""
        check_choice("variable", name, self.variables)
        stored, k = self._stored, self.variables.index(name)
        if self.model.family is not None:
            stored = stored.with_model(replaced(self.model, family=self.model.family.families[k]))
            if (chains := stored.chains) is not None:
                parts = chains.ensemble.parts | {"family": chains.ensemble.parts["family"].families[k]}
                stored = replaced(stored, chains=replaced(chains, ensemble=replaced(chains.ensemble, parts=parts)))
        return Fit(replaced(stored, encoding=stored.variables[name], variables={}))


def fit_of(outcome: Outcome) -> Fit:
    """Return what users hold of one model."""
    return (JointFit if outcome.variables else Fit if outcome.amount is None else HurdleFit)(outcome)
