"""The fitted model that users hold."""

import contextlib
import dataclasses
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxfrk.errors import JaxfrkError
from jaxfrk.families.binomial import Binomial
from jaxfrk.files import FilePath
from jaxfrk.inference.estimate import Estimate
from jaxfrk.inference.loop import Status
from jaxfrk.inference.nuts import Chains
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data
from jaxfrk.models.dynamic import Series
from jaxfrk.tables import model_file
from jaxfrk.tables.baus import BAUs
from jaxfrk.tables.bayes import complaints, posterior_table, to_arviz
from jaxfrk.tables.columns import Table, check_choice, listing
from jaxfrk.tables.constant import CONSTANT, Certain
from jaxfrk.tables.datasets import AGGREGATES, source_of
from jaxfrk.tables.devices import Devices, on_devices
from jaxfrk.tables.encoding import Encoding, NewRows
from jaxfrk.tables.forecasting import Forecasting, updated
from jaxfrk.tables.mapping import Mapper
from jaxfrk.tables.predictive import Predictive
from jaxfrk.tables.summary import Summary, summarise


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Mapper):
    """What `jaxfrk.fit` and `jaxfrk.load` return.

    Attributes:
        data: The training rows as a pytree for the pure core. Its covariates are orthonormal combinations
            of the formula's columns, and `model.beta` belongs to them.
    """

    _encoding: Encoding
    data: Data
    _estimate: Estimate
    _chains: Chains | None
    _method: str
    _seed: int

    def __repr__(self) -> str:
        return f"<jaxfrk.Fit {self.formula!r}: {int(self.data.count):,} rows, {self.model.basis.size:,} functions>"

    @property
    def formula(self) -> str:
        """The formula as it was given."""
        return self._encoding.formula

    @property
    def coords(self) -> tuple[str, ...]:
        """The names of the coordinate columns."""
        return self._encoding.support.frame.coords

    @property
    def time(self) -> str | None:
        """The name of the column of times."""
        clock = self._encoding.support.frame.clock
        return None if clock is None else clock.column

    @property
    def baus(self) -> BAUs | None:
        """The cells that the fit was given, with the columns that it uses."""
        cells = self._encoding.support.cells
        return cells if isinstance(cells, BAUs) else None

    @property
    def levels(self) -> dict[str, list[str]]:
        """The levels that the fit saw in each column of text or categories."""
        return {name: list(levels) for name, levels in self._encoding.levels.items()}

    @property
    def model(self) -> Any:
        """The fitted model as a pytree for the pure core. After sampling it is still the first, quick fit."""
        return self._estimate.model

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached its tolerance, or after NUTS whether the chains pass their diagnostics."""
        if self._chains is not None:
            return not complaints(self._chains)
        return int(self._estimate.status) == Status.CONVERGED

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of the formula's left side at the fitted parameters."""
        return float(self._estimate.log_likelihood)

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the trend's coefficients and, of a warp or a surface, the effective ones."""
        parameters = len(self.model.beta) + len(self._estimate.names) + float(self._estimate.unnamed)
        return 2 * (parameters - self.log_likelihood)

    @property
    def coefficients(self) -> pd.DataFrame:
        """The `estimate` and standard error `se` of each column of the trend.

        After NUTS they are the posterior's mean and standard deviation, beside a 95% interval and diagnostics.
        """
        whitening, posterior = self._encoding.whitening, self._estimate.posterior
        se = np.linalg.norm(whitening @ np.linalg.cholesky(posterior.beta_covariance), axis=1)
        names = [name.replace(".0]", "]") for name in self._encoding.trend.names]  # numeric levels are floats
        if self._chains is not None:
            return posterior_table(np.asarray(self._chains.beta) @ whitening.T, names)
        return pd.DataFrame({"estimate": whitening @ posterior.beta, "se": se}, names)

    @property
    def parameters(self) -> pd.DataFrame:
        """The `estimate` and standard error `se` of each variance parameter, as in `coefficients`."""
        if self._chains is not None:
            return posterior_table(np.asarray(self._chains.values), self._chains.names)
        estimate = self._estimate
        return pd.DataFrame({"estimate": estimate.values, "se": estimate.errors}, list(estimate.names))

    def summary(self) -> Summary:
        """Describe the fit as text."""
        model, chains = self.model, self._chains
        if chains is not None and chains.ensemble.bumps is not None:
            model = replaced(model, noise=jax.tree.map(np.mean, chains.ensemble.parts["noise"]))
        return summarise(self._encoding, model, self.data, self._outcome(), self.coefficients, self.parameters)

    def update(self, new: Table) -> "Fit":
        """Return a dynamic model that has also seen these measurements. Only the trend is estimated again."""
        if not isinstance(self.data, Series):
            raise JaxfrkError("Only a dynamic model takes in new data. Fit with `time` and `dynamics`, or fit again.")
        with self._precision():
            data, estimate = updated(self._encoding, self.data, self._estimate, self._encoding.read(new))
        return dataclasses.replace(self, data=data, _estimate=estimate)

    def to_arviz(self) -> Any:
        """Return the draws of the parameters, the sampler's statistics and each row's log-likelihood, for ArviZ."""
        if self._chains is None:
            raise JaxfrkError("The fit has no draws. Fit with method='nuts'.")
        draws = np.moveaxis(np.asarray(self._chains.beta) @ self._whitening().T, 2, 0)
        names = (": ".join(np.atleast_1d(name)) for name in self.coefficients.index)
        with self._precision():
            return to_arviz(self._chains, self._estimate, self.data, dict(zip(names, draws, strict=True)))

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
        probabilities, thresholds = _numbers("quantiles", quantiles), _numbers("exceed", exceed)
        if not (isinstance(level, numbers.Real) and all(0 < p < 1 for p in [float(level), *probabilities])):
            raise JaxfrkError(f"`level` and `quantiles` must lie between 0 and 1; got {level!r} and {quantiles!r}.")
        check_choice("kriging", kriging, ["universal", "simple"])
        if kriging == "simple" and self._chains is not None:
            raise JaxfrkError("A sampler always carries the uncertainty of the trend. Leave `kriging` out.")
        asked = self._ask(new, target, aggregate, fine_scale, dataset, kriging == "universal")
        names = [
            "mean",
            "sd",
            "lower",
            "upper",
            *(f"quantile_{p:g}" for p in probabilities),
            *(f"above_{t:g}" for t in thresholds),
        ]
        values = np.empty((asked.rows.number, len(names)))
        probabilities = [(1 - level) / 2, (1 + level) / 2, *probabilities]
        with on_devices(devices), self._precision():
            for block, found in asked.marginals(self._seed, progress or (lambda _: None)) if len(values) else ():
                mean, variance = found.moments()
                extras = *map(found.quantile, probabilities), *map(found.above, thresholds)
                distinct, first = np.unique(block, return_index=True)
                values[distinct] = np.column_stack([mean, np.sqrt(variance), *extras])[first]
        return _table(asked.rows, values, names)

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
        seed = self._seed if seed is None else seed
        if not (isinstance(draws, numbers.Integral) and draws > 0 and isinstance(seed, numbers.Integral)):
            raise JaxfrkError(f"`draws` must be a positive integer and `seed` an integer; got {draws!r} and {seed!r}.")
        asked = self._ask(new, target, aggregate, fine_scale, dataset, True)
        with self._precision():
            values = asked.draws(int(seed), int(draws)) if asked.rows.number else np.empty((0, draws))
        return _table(asked.rows, values, None)

    def save(self, path: FilePath) -> None:
        """Write the model, with its training rows, to a file that `jaxfrk.load` opens."""
        model_file.write(path, self._parts())

    def _parts(self) -> dict[str, Any]:
        return {field.name.lstrip("_"): getattr(self, field.name) for field in dataclasses.fields(self)}

    def _precision(self) -> contextlib.AbstractContextManager[Any]:
        return jax.enable_x64(self._estimate.posterior.beta.dtype != np.float32)

    def _whitening(self) -> np.ndarray:
        return self._encoding.whitening

    def _outcome(self) -> dict[str, str]:
        effort, chains = f"{self._estimate.steps} steps", self._chains
        facts = {"Log-likelihood": f"{self.log_likelihood:.2f}", "AIC": f"{self.aic:.2f}"}
        if chains is not None:
            effort = "{} chains of {:,} draws".format(*chains.diverging.shape)
            if (bumps := chains.ensemble.bumps) is None:
                effort += f", {chains.diverging.sum():,} divergent"
            else:
                facts = {"Local knots": f"in {len(bumps.partition.available)} regions"}
        return {
            "Method": f"{self._method}, {'converged' if self.converged else 'NOT CONVERGED'} after {effort}"
        } | facts

    def _ask(
        self,
        new: Table | None,
        target: str,
        aggregate: str | None,
        fine_scale: str,
        dataset: str | int | None,
        universal: bool,
    ) -> Predictive:
        """Check the options, and encode new rows."""
        check_choice("target", target, ["mean", "observation", "latent"])
        check_choice("fine_scale", fine_scale, ["process", "instrument"])
        datasets, observed = self._encoding.datasets, target == "observation"
        if dataset not in (names := [each.name for each in datasets]) and dataset is not None:
            raise JaxfrkError(f"The fit has no data set {dataset!r}. Choose from {listing(names, 20)}.")
        like = datasets[place := 0 if dataset is None else names.index(dataset)]
        if aggregate is not None:
            check_choice("aggregate", aggregate, AGGREGATES)
        family = None if target == "latent" else self.model.family
        averaged = (self._encoding.per_unit and not observed) or family is not self.model.family
        summed = aggregate == "sum" if aggregate else None if like.aggregate == "sum" and not averaged else False
        if summed and observed and like.aggregate == "mean" and isinstance(family, Binomial):
            raise JaxfrkError("A binomial observation is already a count. Leave `aggregate` out.")
        rows = self._encoding.encode(new, like if observed else None, summed, family)
        squared_std = np.full(rows.number, like.squared_std * observed) if rows.std is None else rows.std**2
        ensemble = None if self._chains is None else self._chains.ensemble
        data = self._estimate.posterior.working or self.data
        smooth, own = fine_scale == "instrument" and not observed, self._encoding.variable
        source = int(source_of(datasets)[place]) if own is None else own.source
        kind = Certain if self._method == CONSTANT else Forecasting if isinstance(data, Series) else Predictive
        return kind(self._estimate, ensemble, data, rows, target, smooth, universal, squared_std, source)


def _numbers(option: str, values: float | Sequence[float]) -> list[float]:
    array = np.atleast_1d(values)
    if array.ndim != 1 or array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise JaxfrkError(f"`{option}` takes a number or a list of numbers; got {values!r}.")
    return array.astype(float).tolist()


def _table(rows: NewRows, values: np.ndarray, columns: list[str] | None) -> pd.DataFrame:
    filled = np.full((len(rows.index), values.shape[1]), np.nan)
    filled[rows.complete] = values
    return pd.DataFrame(filled, rows.index, columns)
