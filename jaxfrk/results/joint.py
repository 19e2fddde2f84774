"""The fitted model of several variables."""

import contextlib
import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxfrk.encoding.blocks import Block
from jaxfrk.encoding.columns import Table, check_choice
from jaxfrk.encoding.encoder import NewRows
from jaxfrk.errors import JaxfrkError, JaxfrkWarning
from jaxfrk.fitting.outcome import Outcome
from jaxfrk.linalg.static import replaced
from jaxfrk.results.containers import in_kind
from jaxfrk.results.fit import Fit
from jaxfrk.results.hurdle import HurdleFit
from jaxfrk.results.predictive.blocks import predict_rows
from jaxfrk.results.predictive.data_scale import Question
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

    @property
    def random_effects(self) -> pd.DataFrame:
        return pd.concat({name: self._one(name).random_effects for name in self.variables})

    @in_kind
    def predict(
        self, new: Table | None = None, target: str = "mean", *, variable: str | None = None, **options: Any
    ) -> Any:
        """Cokrige one `variable`, or else all of them. The other arguments are those of `Fit.predict`."""
        return self._each(variable, lambda name: self._one(name).predict(new, target, **options))

    @in_kind
    def simulate(
        self,
        new: Table | None = None,
        draws: int = 1,
        target: str = "mean",
        *,
        variable: str | None = None,
        scale: str = "model",
        block: Block = None,
        cells: Any = None,
        aggregate: str | None = None,
        fine_scale: str = "process",
        dataset: str | int | None = None,
        seed: int | None = None,
    ) -> Any:
        """Draw one `variable`, or else all. Calls with the same rows, seed and number of `draws` are joint too."""

        def ask(fit: Fit) -> Question:
            return fit._ask(new, target, aggregate, fine_scale, dataset, True, scale, block, cells)

        # On a basis, one seed gives every call the same coefficients. With neighbours, each call draws every variable.
        rows = dict[str, NewRows]()
        for name in self.variables if self.model.correlated else ():
            with contextlib.suppress(JaxfrkError), warnings.catch_warnings(action="ignore", category=JaxfrkWarning):
                rows[name] = ask(self._one(name)).drawn_rows  # unless `new` lacks its covariates

        def drawn(name: str) -> pd.DataFrame:
            asked = ask(fit := self._one(name))
            if len(rows) > 1:
                first = sum(rows[other].number for other in itertools.takewhile(name.__ne__, rows))
                asked = asked.drawn_among(functools.reduce(NewRows.joined, rows.values()), first)
            return fit._draws(asked, draws, seed)

        return self._each(variable, drawn)

    def cross_covariance(self, new: Table | None, first: str, second: str) -> pd.Series:
        """Return, for each row, the covariance of two variables' errors of prediction, on the link scale."""
        if self._stored.chains is not None:
            raise JaxfrkError("After NUTS, take covariances from the draws of `simulate`.")
        both = self._one(first), self._one(second)
        a, b = (fit._predictive(fit._rows(new, "latent", None, 0), "latent", False, True, 0) for fit in both)
        complete = a.rows.complete & b.rows.complete
        parts = [each.rows.take(np.flatnonzero(complete[each.rows.complete])) for each in (a, b)]
        found = np.full(len(complete), np.nan)

        def variance(rows: NewRows) -> np.ndarray:
            return predict_rows(a.conditioned, rows, False, True, lambda _: None)[1]

        if complete.any():
            with self._stored.precision():
                own, other = (np.sqrt(variance(part).clip(0)) for part in parts)
                # Each is multiplied by the other's error, so that a large variable does not drown a small one.
                added, taken = (
                    (1, 0)
                    if first == second
                    else (variance(_summed(parts[0], parts[1], other, x * own)) for x in (1, -1))
                )
            found[complete] = own * other * (added - taken) / np.where(own * other > 0, added + taken, 1)
        return pd.Series(found, a.rows.index, name=f"{first}, {second}")

    def _held_out(self, table: pd.DataFrame, level: float, variable: str | None = None, **options: Any) -> pd.DataFrame:
        if variable is None:
            raise JaxfrkError("Name the `variable` to score, since the fit has several.")
        return self._one(variable)._held_out(table, level, **options)

    def _totals(
        self, cells: pd.DataFrame | None, area: Any, by: list[str], variable: str | None, scale: str
    ) -> list[Total]:
        if variable is None:
            raise JaxfrkError("Name the `variable` to sum, since the fit has several.")
        return self._one(variable)._totals(cells, area, by, None, scale)

    def _each(self, variable: str | None, function: Callable[[str], pd.DataFrame]) -> pd.DataFrame:
        if variable is not None:
            return function(variable)
        return pd.concat({name: pd.DataFrame(function(name)) for name in self.variables}, axis=1)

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


def _summed(first: NewRows, second: NewRows, of_first: np.ndarray, of_second: np.ndarray) -> NewRows:
    """Add two tables row by row, each row times its own factor."""
    both = first.joined(second)
    both = both._replace(row=both.row % first.number, weight=both.weight * np.append(of_first, of_second)[both.row])
    order = np.argsort(both.row, kind="stable")
    return NewRows._make((*first[:4], *(each[order] for each in both[4:])))


def fit_of(outcome: Outcome) -> Fit:
    """Return what users hold of one model."""
    return (JointFit if outcome.variables else Fit if outcome.amount is None else HurdleFit)(outcome)
