"""The fitted model that users hold."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxfrk.defaults.constant import CONSTANT
from jaxfrk.encoding.baus import BAUs
from jaxfrk.encoding.columns import Table, check_choice, listing
from jaxfrk.encoding.datasets import AGGREGATES
from jaxfrk.encoding.encoder import NewRows
from jaxfrk.engines.lattices.periods import members_with_periods
from jaxfrk.errors import JaxfrkError
from jaxfrk.families.beta import Beta
from jaxfrk.families.binomial import Binomial
from jaxfrk.features import Feature
from jaxfrk.fitting.devices import Devices, on_devices
from jaxfrk.fitting.outcome import Outcome
from jaxfrk.inference.loop import Status
from jaxfrk.inference.sampling.nuts import complaints
from jaxfrk.models.data import Data
from jaxfrk.models.targets import Points
from jaxfrk.process import computing
from jaxfrk.results.abstract import AbstractFit
from jaxfrk.results.bayes import posterior_table, to_arviz
from jaxfrk.results.grids import Mapper
from jaxfrk.results.inspection import check_thresholds
from jaxfrk.results.predictive.blocks import as_points
from jaxfrk.results.predictive.columns import Columns
from jaxfrk.results.predictive.prediction import Certain, Predictive
from jaxfrk.results.residuals import left_out_rows, residual_table
from jaxfrk.results.scores import PROBABILITIES, scored
from jaxfrk.results.summary import Summary, summarise
from jaxfrk.results.totals import Total, joined_rows
from jaxfrk.results.updates import updated

_FEW_SITES = 1024  # for which index work is quick anywhere, so that plain data serves


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(AbstractFit):
    """What `jaxfrk.fit` and `jaxfrk.load` return."""

    _stored: Outcome

    def __repr__(self) -> str:
        return f"<jaxfrk.Fit {self.formula!r}: {int(self._stored.data.count):,} rows, {self.model.extent}>"

    @functools.cached_property
    def data(self) -> Data:
        """The training rows as a pytree for the pure core.

        Its covariates are orthonormal combinations of the formula's columns, and `model.beta` belongs to them.
        """
        data = self._stored.data
        return self.model.prepared(data) if len(data.coords) > _FEW_SITES else data

    @property
    def baus(self) -> BAUs | None:
        """The cells that the fit was given, with the columns that it uses."""
        cells = self._stored.encoding.support.cells
        return cells if isinstance(cells, BAUs) else None

    @property
    def levels(self) -> dict[str, list[str]]:
        return {name: list(levels) for each in self._stored.encodings for name, levels in each.factors.items()}

    @property
    def model(self) -> Any:
        """The fitted model as a pytree for the pure core. After sampling it is still the first, quick fit."""
        return self._stored.estimate.model

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached its tolerance, or after NUTS whether the chains pass their diagnostics."""
        if self._stored.chains is not None:
            return not complaints(self._stored.chains)
        return int(self._stored.estimate.status) == Status.CONVERGED

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of the formula's left side at the fitted parameters."""
        return float(self._stored.estimate.log_likelihood)

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the trend's coefficients and, of a warp or a surface, the effective ones."""
        parameters = len(self.model.beta) + len(self._stored.estimate.names) + float(self._stored.estimate.unnamed)
        return 2 * (parameters - self.log_likelihood)

    @property
    def coefficients(self) -> pd.DataFrame:
        """The `estimate` and standard error `se` of each column of the trend.

        After NUTS they are the posterior's mean and standard deviation, beside a 95% interval and diagnostics.
        """
        whitening = self._stored.encoding.whitening
        names = [name.replace(".0]", "]") for name in self._stored.encoding.trend.names]  # numeric levels are floats
        if self._stored.chains is not None:
            return posterior_table(np.asarray(self._stored.chains.beta) @ whitening.T, names)
        beta, covariance = self._stored.trend
        se = np.linalg.norm(whitening @ np.linalg.cholesky(covariance), axis=1)
        return pd.DataFrame({"estimate": whitening @ beta, "se": se}, names)

    @property
    def parameters(self) -> pd.DataFrame:
        """The `estimate` and standard error `se` of each variance parameter, as in `coefficients`."""
        if self._stored.chains is not None:
            return posterior_table(np.asarray(self._stored.chains.values), self._stored.chains.names)
        estimate = self._stored.estimate
        return pd.DataFrame({"estimate": estimate.values, "se": estimate.errors}, list(estimate.names))

    @computing()
    def residuals(self) -> pd.DataFrame:
        """Predict each training row from all the others, at the fitted variance parameters and with no new fit.

        Returns, with the index of the training table, the `mean` and `sd` of that prediction and a `residual` that is
        standard normal if the model is right. For counts it is a randomised quantile residual. Rows that the fit left
        out have NaN.
        """
        return residual_table(self._stored, self._left_out)

    @computing()
    def summary(self) -> Summary:
        """Describe the fit as text."""
        return summarise(self._stored, self.converged, self.aic, self.coefficients, self.parameters)

    @computing()
    def update(self, new: Table, *, dataset: str | int | None = None) -> "Fit":
        """Return a dynamic or neighbour model that has also seen these rows. Only the trend is estimated again.

        They belong to the `dataset` with that key or place, by default the first. Of several variables, each takes the
        rows in which it is measured.
        """
        if self.model.family is not None:
            raise JaxfrkError("A fit with a family does not work with `update`. Fit again with all the rows.")
        self.model.scope.check(frozenset({Feature.UPDATE}))
        return type(self)(updated(self._stored, self._read(new), self._place_of(dataset)))

    @computing()
    def points(self, new: Table) -> Points:
        """Return new rows as the pure core's `Points`, for `core.predict(fit.model, fit.data, points)`.

        Every row must be a complete point, so that the results line up with the rows.
        """
        rows = self._rows(new, "latent", None, 0)
        if not (rows.complete.all() and rows.at_points):
            raise JaxfrkError("`points` needs every row to be one point, with all its values. Use `predict` otherwise.")
        return as_points(self._stored.data, rows, False, self._stored.data.identified)

    def to_arviz(self) -> Any:
        """Return the draws of the parameters, the sampler's statistics and each row's log-likelihood, for ArviZ."""
        if self._stored.chains is None:
            raise JaxfrkError("The fit has no draws. Fit with method='nuts'.")
        whitening = np.concatenate([each.whitening for each in self._stored.encodings])
        draws = np.moveaxis(np.asarray(self._stored.chains.beta) @ whitening.T, 2, 0)
        names = (": ".join(np.atleast_1d(name)) for name in self.coefficients.index)
        with self._stored.precision():
            return to_arviz(
                self._stored.chains, self._stored.estimate, self._stored.data, list(zip(names, draws, strict=True))
            )

    @computing()
    def predict(
        self,
        new: Table | None = None,
        target: str = "mean",
        *,
        level: float = 0.95,
        quantiles: float | Sequence[float] = (),
        exceed: float | Sequence[float] = (),
        aggregate: str | None = None,
        fine_scale: str = "process",
        kriging: str = "universal",
        dataset: str | int | None = None,
        devices: Devices = None,
        progress: Callable[[str], None] | None = None,
    ) -> pd.DataFrame:
        """Return `mean`, `sd`, `lower` and `upper` for each row of `new`, with the same index.

        Args:
            new: Points or polygons, with their covariates; by default the BAUs. A row that lacks a value, or
                lies outside the BAUs, gets NaN and a warning.
            target: `"mean"` for the process on the data's scale, per trial or unit of exposure; `"latent"` for the
                process on the link scale; or `"observation"` for a new measurement, which needs `new`'s trials or
                exposure. Its known error is `new`'s own, or else the training rows' root mean square.
            level: The probability between `lower` and `upper`.
            quantiles: Probabilities, each of which adds a column such as `quantile_0.9`.
            exceed: Thresholds, each of which adds a column such as `above_5`: the probability of exceeding it.
            aggregate: `"mean"` or `"sum"` over each polygon or cell. The default is what the data set holds.
            fine_scale: Whether fine-scale variation belongs to the `"process"`, or to the `"instrument"`, which
                leaves the process smooth.
            kriging: `"universal"` carries the uncertainty of the trend; `"simple"` takes it as known.
            dataset: The key or the place of the data set that the target is like; by default the first.
            devices: Those that share the rows, as in `jaxfrk.fit`.
            progress: Called with a line of text as the work advances.
        """
        columns, is_universal = Columns.of(level, quantiles, exceed), self._is_universal(kriging)
        asked = self._ask(new, target, aggregate, fine_scale, dataset, is_universal)
        with on_devices(devices), self._stored.precision():
            values = columns.values(asked.rows.number, asked.marginals(self._stored.seed, progress or (lambda _: None)))
        if columns.thresholds and len(values):
            check_thresholds(columns.thresholds, self._stored, target, values[:, 2:4])
        return _table(asked.rows, values, columns.names)

    @computing()
    def simulate(
        self,
        new: Table | None = None,
        draws: int = 1,
        target: str = "mean",
        *,
        aggregate: str | None = None,
        fine_scale: str = "process",
        dataset: str | int | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Draw jointly at the rows of `new`, given the data: one column per draw, with the same index.

        The seed defaults to that of the fit. The other arguments are as in `predict`.
        """
        return self._draws(self._ask(new, target, aggregate, fine_scale, dataset, True), draws, seed)

    def _draws(self, asked: Predictive, draws: int, seed: int | None) -> pd.DataFrame:
        seed = self._stored.seed if seed is None else seed
        if not (isinstance(draws, numbers.Integral) and draws > 0 and isinstance(seed, numbers.Integral)):
            raise JaxfrkError(f"`draws` must be a positive integer and `seed` an integer; got {draws!r} and {seed!r}.")
        with self._stored.precision():
            values = asked.draws(int(seed), int(draws)) if asked.rows.number else np.empty((0, draws))
        return _table(asked.rows, values, None)

    @functools.cached_property
    def _left_out(self) -> pd.DataFrame:
        return left_out_rows(self._stored)

    @property
    def _mapper(self) -> Mapper:
        return Mapper([self._stored], {})

    @property
    def _binary(self) -> bool:
        return isinstance(self.model.family, Binomial) and not self._stored.encoding.per_unit

    def _held_out(self, table: pd.DataFrame, level: float, variable: str | None = None, **options: Any) -> pd.DataFrame:
        if variable is not None:
            raise JaxfrkError("Name the `variable` to score only if the fit has several.")
        observed = self._stored.encoding.exactly_observed(table)
        found = self.predict(table, "observation", level=level, quantiles=self._scored_quantiles, **options)
        (found := scored(observed, found, not self._scored_quantiles)).attrs["binary"] = self._binary
        return found

    @property
    def _scored_quantiles(self) -> list[float]:
        """Those that stand for the distribution of a new measurement, unless it is Gaussian."""
        gaussian = self._stored.estimate.model.family is None and self._stored.chains is None
        return [] if gaussian else PROBABILITIES.tolist()

    def _totals(self, cells: pd.DataFrame | None, area: Any, by: list[str], variable: str | None) -> list[Total]:
        if variable is not None:
            raise JaxfrkError("Name the `variable` to sum only if the fit has several.")
        rows = self._rows(cells, "mean", "sum" if area is None else "mean", 0, whole=True)
        labels, joined = joined_rows(rows, cells, area, by, self._stored.estimate.model.family is not None)
        return [Total(labels, self._predictive(joined, "mean", False, True, 0), rows, self._stored)]

    def _ask(
        self, new: Table | None, target: str, aggregate: str | None, fine_scale: str, dataset: Any, universal: bool
    ) -> Predictive:
        """Check the options, and encode new rows."""
        smooth, place = self._is_smooth(target, fine_scale), self._place_of(dataset)
        return self._predictive(self._rows(new, target, aggregate, place), target, smooth, universal, place)

    def _is_universal(self, kriging: str) -> bool:
        check_choice("kriging", kriging, ["universal", "simple"])
        if kriging == "simple" and self._stored.chains is not None:
            raise JaxfrkError("A sampler always carries the uncertainty of the trend. Leave `kriging` out.")
        return kriging == "universal"

    def _is_smooth(self, target: str, fine_scale: str) -> bool:
        check_choice("target", target, ["mean", "observation", "latent"])
        check_choice("fine_scale", fine_scale, ["process", "instrument"])
        return fine_scale == "instrument" and target != "observation"

    def _place_of(self, dataset: Any) -> int:
        if dataset not in (names := [each.name for each in self._stored.encoding.datasets]) and dataset is not None:
            raise JaxfrkError(f"The fit has no data set {dataset!r}. Choose from {listing(names, 20)}.")
        return 0 if dataset is None else names.index(dataset)

    def _rows(self, new: Table | None, target: str, aggregate: str | None, place: int, whole: bool = False) -> NewRows:
        like, observed = self._stored.encoding.datasets[place], target == "observation"
        if aggregate is not None:
            check_choice("aggregate", aggregate, AGGREGATES)
        family = None if target == "latent" else self.model.family
        averaged = (self._stored.encoding.per_unit and not observed) or family is not self.model.family
        summed = aggregate == "sum" if aggregate else None if like.aggregate == "sum" and not averaged else False
        if summed and observed and like.aggregate == "mean" and isinstance(family, Binomial | Beta):
            kind = (
                "A proportion has no sum" if isinstance(family, Beta) else "A binomial observation is already a count"
            )
            raise JaxfrkError(f"{kind}. Leave `aggregate` out.")
        return self._stored.encoding.encode(new, like, observed, summed, family, whole)

    def _predictive(self, rows: NewRows, target: str, smooth: bool, universal: bool, place: int) -> Predictive:
        stored, datasets = self._stored, self._stored.encoding.datasets
        squared_std = np.full(rows.number, datasets[place].squared_std * (target == "observation"))
        squared_std = squared_std if rows.std is None else rows.std**2
        source = int(stored.encoding.source(place))
        conditioned, ensemble = stored.conditioned(), None if stored.chains is None else stored.chains.ensemble
        with stored.precision():
            conditioned = conditioned.covering(rows.coords) if rows.number else conditioned
            ensemble = ensemble and members_with_periods(ensemble, self.model, conditioned.model)
        asked = Predictive(conditioned, ensemble, rows, target, smooth, universal, squared_std, source)
        return Certain(**vars(asked), value=float(stored.estimate.values[0])) if stored.method == CONSTANT else asked


def _table(rows: NewRows, values: np.ndarray, columns: list[str] | None) -> pd.DataFrame:
    filled = np.full((len(rows.index), values.shape[1]), np.nan)
    filled[rows.complete] = values
    return pd.DataFrame(filled, rows.index, columns)
