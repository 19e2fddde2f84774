"""The fitted model that users hold."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxfrk.defaults.constant import CONSTANT
from jaxfrk.encoding.baus import BAUs
from jaxfrk.encoding.blocks import Block
from jaxfrk.encoding.columns import Table, check_choice, listing
from jaxfrk.encoding.datasets import AGGREGATES
from jaxfrk.encoding.encoder import NewRows
from jaxfrk.encoding.formulas.inverse import Inverse
from jaxfrk.engines.lattices.periods import members_with_periods
from jaxfrk.errors import JaxfrkError
from jaxfrk.families.beta import Beta
from jaxfrk.families.binomial import Binomial
from jaxfrk.features import Feature
from jaxfrk.fitting.devices import Devices, on_devices
from jaxfrk.fitting.outcome import Outcome
from jaxfrk.geometry.sites import label_sites
from jaxfrk.inference.loop import Status
from jaxfrk.inference.sampling.nuts import complaints
from jaxfrk.models.data import Data
from jaxfrk.models.targets import Points
from jaxfrk.process import computing
from jaxfrk.results.abstract import AbstractFit
from jaxfrk.results.bayes import posterior_table, to_arviz
from jaxfrk.results.containers import in_kind
from jaxfrk.results.contrasts import Coefficients, contrasts
from jaxfrk.results.effects import random_effects_table
from jaxfrk.results.forecasts import Forecasts
from jaxfrk.results.grids import Mapper
from jaxfrk.results.inspection import check_thresholds
from jaxfrk.results.predictive.blocks import as_points
from jaxfrk.results.predictive.columns import Columns
from jaxfrk.results.predictive.data_scale import OnDataScale, Question
from jaxfrk.results.predictive.prediction import Certain, Predictive
from jaxfrk.results.residuals import left_out_rows, residual_table
from jaxfrk.results.scores import PROBABILITIES, scored
from jaxfrk.results.summary.text import Summary, summarise
from jaxfrk.results.totals import Total, joined_rows
from jaxfrk.results.updates import updated

_FEW_SITES = 1024  # for which index work is quick anywhere, so that plain data serves


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(AbstractFit):
    """A fitted model, as `jaxfrk.fit` and `jaxfrk.load` return it.

    Read `summary` first. `predict`, `predict_grid`, `simulate` and `total` make maps, `score` and `residuals` check
    them, and `save` writes the fit to a file. No method changes the fit.
    """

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

    @property
    @computing()
    def random_effects(self) -> pd.DataFrame:
        """The `estimate` and standard error `se` of each level of each random effect, such as each vessel.

        The index holds the `effect` and the `level`. With a family the values are on the link scale. Beside a random
        slope, a level's intercept is its effect at the mean of the covariate.
        """
        return random_effects_table(self._stored, self._stored.encoding)

    def contrast(self, weights: Mapping[Any, Any] | None = None, level: float = 0.95) -> pd.DataFrame:
        """Estimate a weighted sum of the trend's coefficients, such as the difference between two levels of a factor.

        With a family the result is on the link scale, so `np.exp` of it gives ratios of odds or of rates.

        Args:
            weights: A weight for each of some names in `coefficients`, as in `{"zone[b]": 1, "zone[a]": -1}`. A dict of
                such dicts gives several contrasts, by name. By default each coefficient is one.
            level: The probability that the sum lies between `lower` and `upper`.

        Returns:
            The `estimate`, its standard error `se`, the interval from `lower` to `upper`, and the two-sided `p` of
            Wald's test that the sum is zero. After NUTS they come from the draws, and `p` is twice the share of the
            draws that have the rarer sign.
        """
        return contrasts(self._coefficients, weights, level)

    @property
    def _coefficients(self) -> Coefficients:
        return Coefficients.of(self._stored, self.coefficients.index)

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

    @in_kind
    @computing()
    def predict(
        self,
        new: Table | None = None,
        target: str = "mean",
        *,
        level: float = 0.95,
        quantiles: float | Sequence[float] = (),
        exceed: float | Sequence[float] = (),
        scale: str = "model",
        block: Block = None,
        cells: Table | BAUs | None = None,
        aggregate: str | None = None,
        fine_scale: str = "process",
        kriging: str = "universal",
        dataset: str | int | None = None,
        devices: Devices = None,
        progress: Callable[[str], None] | None = None,
    ) -> Any:
        """Predict at new places, with a standard error and an interval.

        Args:
            new: Points or polygons with their covariates, as any table, cube or file. By default they are the fit's
                BAUs. A row that lacks a value, or lies outside the BAUs, gets NaN and a warning.
            target: `"mean"` is the process itself, without measurement error, and per trial or unit of exposure.
                `"latent"` is the same before a family's link is undone. `"observation"` is a new measurement, which
                needs the trials or the exposure in `new`. A known error is read from `new` too, or else is the root
                mean square of the training errors.
            level: The probability that the value lies between `lower` and `upper`.
            quantiles: Probabilities, each of which adds a column such as `quantile_0.9`.
            exceed: Thresholds, each of which adds a column such as `above_5`: the probability of exceeding it.
            scale: `"model"` predicts the left side of the formula, such as log zinc. `"data"` undoes it, and predicts
                zinc: its mean, its quantiles and its probabilities.
            block: Predict the mean over a box around each point. It is one width, one for each coordinate, or
                `"cell"` for the cells of the grid that the rows lie on.
            cells: A grid or polygons that hold the covariates, where `new` has regions that lack them. A region is
                then the mean over the cells whose centres it holds, and a point has the value of its cell.
            aggregate: `"mean"` or `"sum"` over each polygon or cell. The default is what the training data holds.
            fine_scale: Whether variation at the finest scale belongs to the `"process"`, or to the `"instrument"`,
                which leaves the process smooth.
            kriging: `"universal"` includes the uncertainty of the trend, and `"simple"` takes the trend as known.
            dataset: After a fit to several data sets, the key or the place of the one that the new rows are like. By
                default it is the first.
            devices: The devices that share the rows, as in `jaxfrk.fit`.
            progress: A function that is called with a line of text as the work advances.

        Returns:
            The columns `mean`, `sd`, `lower` and `upper`, with the index of `new`. For an xarray cube they are the
            variables of a `Dataset` on the same coordinates, and for a GeoDataFrame they keep its geometry.
        """
        columns, is_universal = Columns.of(level, quantiles, exceed), self._is_universal(kriging)
        asked = self._ask(new, target, aggregate, fine_scale, dataset, is_universal, scale, block, cells)
        with on_devices(devices), self._stored.precision():
            values = columns.values(asked.rows.number, asked.marginals(self._stored.seed, progress or (lambda _: None)))
        if columns.thresholds and len(values) and not isinstance(asked, OnDataScale):
            check_thresholds(columns.thresholds, self._stored, target, values[:, 2:4])
        return _table(asked.rows, values, columns.names)

    @in_kind
    @computing()
    def simulate(
        self,
        new: Table | None = None,
        draws: int = 1,
        target: str = "mean",
        *,
        scale: str = "model",
        block: Block = None,
        cells: Table | BAUs | None = None,
        aggregate: str | None = None,
        fine_scale: str = "process",
        dataset: str | int | None = None,
        seed: int | None = None,
    ) -> Any:
        """Draw whole maps that agree with the data: conditional simulations.

        Each draw is joint over all the rows, so any function of a map can be worked out draw by draw. The arguments
        that `predict` has too mean the same here.

        Args:
            new: Points or polygons with their covariates.
            draws: How many maps to draw.
            target: `"mean"`, `"latent"` or `"observation"`.
            scale: `"data"` undoes the left side of the formula.
            block: The widths of a box around each point, over which the draws are averaged.
            cells: A grid that holds the covariates of regions.
            aggregate: `"mean"` or `"sum"` over each polygon or cell.
            fine_scale: `"instrument"` leaves the finest variation out.
            dataset: The data set that the new rows are like.
            seed: The seed of the random numbers. By default it is that of the fit.

        Returns:
            One column for each draw, with the index of `new`. For an xarray cube it is a `DataArray` with a first
            dimension `draw`.
        """
        asked = self._ask(new, target, aggregate, fine_scale, dataset, True, scale, block, cells)
        return self._draws(asked, draws, seed)

    def _draws(self, asked: Question, draws: int, seed: int | None) -> pd.DataFrame:
        seed = self._stored.seed if seed is None else seed
        if not (isinstance(draws, numbers.Integral) and draws > 0 and isinstance(seed, numbers.Integral)):
            raise JaxfrkError(f"`draws` must be a positive integer and `seed` an integer; got {draws!r} and {seed!r}.")
        with self._stored.precision():
            values = asked.draws(int(seed), int(draws)) if asked.rows.number else np.empty((0, draws))
        return _table(asked.rows, values, None)

    @functools.cached_property
    def _left_out(self) -> pd.DataFrame:
        return left_out_rows(self._stored)

    def _forecasts(self) -> Forecasts:
        return Forecasts.of(self._stored, self._left_out)

    @property
    def _mapper(self) -> Mapper:
        return Mapper([self._stored], {})

    @property
    def _binary(self) -> bool:
        return isinstance(self.model.family, Binomial) and not self._stored.encoding.per_unit

    def _held_out(self, table: pd.DataFrame, level: float, variable: str | None = None, **options: Any) -> pd.DataFrame:
        if variable is not None:
            raise JaxfrkError("Name the `variable` to score only if the fit has several.")
        observed, quantiles = self._stored.encoding.exactly_observed(table), self._scored_quantiles
        if (inverse := self._inverse(options.get("scale", "model"))) is not None:
            observed, quantiles = inverse(observed), PROBABILITIES.tolist()
        found = pd.DataFrame(self.predict(table, "observation", level=level, quantiles=quantiles, **options))
        (found := scored(observed, found, not quantiles)).attrs["binary"] = self._binary
        return found

    @property
    def _scored_quantiles(self) -> list[float]:
        """Those that stand for the distribution of a new measurement, unless it is Gaussian."""
        gaussian = self._stored.estimate.model.family is None and self._stored.chains is None
        return [] if gaussian else PROBABILITIES.tolist()

    def _totals(
        self, cells: pd.DataFrame | None, area: Any, by: list[str], variable: str | None, scale: str
    ) -> list[Total]:
        if variable is not None:
            raise JaxfrkError("Name the `variable` to sum only if the fit has several.")
        rows = self._rows(cells, "mean", "sum" if area is None else "mean", 0, whole=True)
        labels, joined = joined_rows(rows, cells, area, by, self._stored.estimate.model.family is not None)
        asked = self._predictive(joined, "mean", False, True, 0)
        each_cell = dataclasses.replace(asked, rows=rows.entries())
        return [Total(labels, self._on_scale(asked, self._inverse(scale), None), each_cell, self._stored)]

    def _ask(
        self,
        new: Table | None,
        target: str,
        aggregate: str | None,
        fine_scale: str,
        dataset: Any,
        universal: bool,
        scale: str = "model",
        block: Block = None,
        cells: Table | BAUs | None = None,
    ) -> Question:
        """Check the options of `predict`, and encode the new rows."""
        smooth, place, inverse = self._is_smooth(target, fine_scale), self._place_of(dataset), self._inverse(scale)
        rows = self._rows(new, target, aggregate, place, block=block, cells=cells)
        return self._on_scale(self._predictive(rows, target, smooth, universal, place), inverse, cells)

    def _inverse(self, scale: str) -> Inverse | None:
        """Return what undoes the left side of the formula, or None if that is not asked for or is a plain column."""
        check_choice("scale", scale, ["model", "data"])
        return inverse if scale == "data" and (inverse := self._stored.encoding.inverse()).steps else None

    def _on_scale(self, asked: Predictive, inverse: Inverse | None, cells: Any) -> Question:
        if inverse is None:
            return asked
        variable, has_cells = self._stored.encoding.variable, cells is not None or self.baus is not None
        return OnDataScale(asked, inverse, None if has_cells else variable.fine_scale_weight if variable else 1.0)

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

    def _rows(
        self,
        new: Table | None,
        target: str,
        aggregate: str | None,
        place: int,
        *,
        whole: bool = False,
        block: Block = None,
        cells: Table | BAUs | None = None,
    ) -> NewRows:
        """Encode new rows like those of the data set at a `place`. If they make a `whole`, none may be left out."""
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
        encoding, sites = self._stored.encoding, None
        if block is not None:
            sites = self._stored.axes.place(np.asarray(self._stored.data.coords))
            sites = sites[label_sites(sites)[0]]
        encoding = encoding if cells is None else encoding.on_cells(cells)
        return encoding.encode(new, like, observed, summed, family, whole, block, sites)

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
