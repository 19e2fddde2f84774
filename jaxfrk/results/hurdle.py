"""The fitted hurdle model."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import ndtr, ndtri

from jaxfrk.defaults.constant import CONSTANT
from jaxfrk.encoding.columns import Table, check_choice
from jaxfrk.encoding.encoder import NewRows
from jaxfrk.errors import JaxfrkError
from jaxfrk.families.hurdle import Parts
from jaxfrk.linalg.arrays import generator
from jaxfrk.linalg.static import replaced
from jaxfrk.results.containers import in_kind
from jaxfrk.results.contrasts import Coefficients
from jaxfrk.results.fit import Fit
from jaxfrk.results.forecasts import Forecasts, quantiles_of
from jaxfrk.results.predictive.distributions import AbstractMarginals
from jaxfrk.results.predictive.prediction import Predictive
from jaxfrk.results.predictive.products import Hurdled, catch_moments
from jaxfrk.results.summary.text import Summary


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class HurdleFit(Fit):
    """What `jaxfrk.fit` returns for a hurdle. Its tables have `presence` and `amount` as their first level.

    `model` and `data` are pairs with those names, which `jaxfrk.log_likelihood` takes.
    """

    def __repr__(self) -> str:
        return f"<jaxfrk.Fit {self.formula!r}: {int(self._stored.data.count):,} rows, a hurdle>"

    @functools.cached_property
    def data(self) -> Any:
        return Parts._make(part.data for part in self._parts)

    @property
    def model(self) -> Any:
        return Parts._make(part.model for part in self._parts)

    @property
    def converged(self) -> bool:
        return all(part.converged for part in self._parts)

    @property
    def log_likelihood(self) -> float:
        return sum(part.log_likelihood for part in self._parts)

    @property
    def aic(self) -> float:
        return sum(part.aic for part in self._parts)

    @property
    def coefficients(self) -> pd.DataFrame:
        return pd.concat([part.coefficients for part in self._parts], keys=Parts._fields)

    @property
    def parameters(self) -> pd.DataFrame:
        return pd.concat([part.parameters for part in self._parts], keys=Parts._fields)

    @property
    def random_effects(self) -> pd.DataFrame:
        return pd.concat([part.random_effects for part in self._parts], keys=Parts._fields)

    @property
    def _coefficients(self) -> Coefficients:
        """The parts are independent, and so any draws of theirs can be paired."""
        _, means, covariances, draws = zip(*(part._coefficients for part in self._parts), strict=True)
        paired = None if any(x is None for x in draws) else np.hstack([x[: min(map(len, draws))] for x in draws])
        return Coefficients(self.coefficients.index, np.concatenate(means), block_diag(*covariances), paired)

    def summary(self) -> Summary:
        head = f"A hurdle: presence times amount. Log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}"
        return Summary("\n\n".join([head, *(f"{x.upper()}\n{self._one(x).summary()}" for x in Parts._fields)]))

    @in_kind
    def predict(
        self, new: Table | None = None, target: str = "mean", *, variable: str | None = None, **options: Any
    ) -> Any:
        """Predict presence times amount, or else one `variable`: `"presence"` or `"amount"`.

        The latent value of the product is its log. The other arguments are those of `Fit.predict`.
        """
        return Fit.predict(self if variable is None else self._one(variable), new, target, **options)

    def update(self, new: Table, *, dataset: str | int | None = None) -> Fit:
        return self._parts.presence.update(new)  # which no model with a family allows

    def to_arviz(self, variable: str | None = None) -> Any:
        """Return the draws for ArviZ, of the `"presence"` or the `"amount"`. Their posteriors are independent."""
        if variable is None and self._stored.chains is not None:
            raise JaxfrkError("The parts of a hurdle have chains of their own. Pass 'presence' or 'amount'.")
        return self._one(variable or "amount").to_arviz()

    @functools.cached_property
    def _parts(self) -> Parts:
        return Parts(Fit(replaced(self._stored, amount=None)), Fit(self._stored.amount))  # type: ignore[arg-type]

    def _one(self, name: str) -> Fit:
        check_choice("variable", name, Parts._fields)
        return getattr(self._parts, name)

    @property
    def _binary(self) -> bool:
        return False

    @functools.cached_property
    def _left_out(self) -> pd.DataFrame:
        """Join those of the parts. A zero never informed the amounts, so its amount is an ordinary prediction."""
        presence, amount = (part._left_out for part in self._parts)
        present = presence.observed.to_numpy() > 0.5
        moments, observed = np.zeros((len(present), 2)), np.zeros(len(present))
        with self._stored.precision():
            for block, each in self._amounts(~present):
                moments[np.flatnonzero(~present)[block]] = np.column_stack(each.moments()) ** [1, 0.5]
        moments[present], observed[present] = amount[["mean", "sd"]].to_numpy(), amount.observed
        (exact := ~present)[present] = amount.exact
        chance, within = presence["mean"].to_numpy(), generator(self._stored.seed).random(len(present))
        within[present] = ndtr(amount.residual)
        mean, variance = catch_moments(chance, moments[:, 0], moments[:, 1] ** 2)
        probability = np.clip(np.where(present, 1 - chance * (1 - within), (1 - chance) * within), 1e-12, 1 - 1e-12)
        return presence.assign(
            mean=mean, sd=np.sqrt(variance), residual=ndtri(probability), observed=observed, exact=exact
        )

    def _forecasts(self) -> Forecasts:
        presence, amount = (part._forecasts() for part in self._parts)
        present = self._parts.presence._left_out.observed.to_numpy() > 0.5
        presence.log_score[present] += amount.log_score
        presence.is_probability[present], presence.quantiles[present] = amount.is_probability, amount.quantiles
        with self._stored.precision():
            presence.quantiles[~present] = quantiles_of(self._amounts(~present), np.sum(~present))
        return presence

    def _amounts(self, chosen: np.ndarray) -> Iterable[tuple[np.ndarray, AbstractMarginals]]:
        """Return the distribution of a new amount in some training rows, as `Predictive.marginals` does."""
        if not chosen.any():
            return ()
        stored = self._stored
        rows = NewRows.of(stored.data, np.asarray(stored.encoding.exposures)).take(np.flatnonzero(chosen))
        asked = self._parts.amount._predictive(self._as_amounts(rows), "observation", False, True, 0)
        return asked.marginals(stored.seed, lambda _: None)

    def _as_amounts(self, rows: NewRows) -> NewRows:
        mixing = np.linalg.solve(*(part._stored.encoding.whitening for part in self._parts))
        return rows._replace(covariates=rows.covariates @ mixing)

    def _rows(self, new: Table | None, target: str, aggregate: str | None, place: int, **options: Any) -> NewRows:
        """Encode them as amounts, with the covariates of the presences."""
        stored = self._parts.amount._stored
        encoding = replaced(stored.encoding, whitening=self._stored.encoding.whitening)
        return Fit(replaced(stored, encoding=encoding))._rows(new, target, aggregate, place, **options)

    def _predictive(self, rows: NewRows, target: str, smooth: bool, universal: bool, place: int) -> Predictive:
        presence, amount = self._parts
        asked = amount._predictive(self._as_amounts(rows), target, smooth, universal, place)
        if self._stored.method == CONSTANT:
            return asked
        rows = rows._replace(size=np.ones(rows.number))
        return Hurdled(**vars(asked), presence=presence._predictive(rows, target, smooth, universal, place))
