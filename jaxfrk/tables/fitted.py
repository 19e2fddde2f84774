"""The fitted model that users hold."""

import dataclasses
import numbers
from collections.abc import Callable
from statistics import NormalDist

import numpy as np
import pandas as pd

from jaxfrk.errors import JaxfrkError
from jaxfrk.files import FilePath
from jaxfrk.inference.estimate import Estimate
from jaxfrk.inference.loop import Status
from jaxfrk.models.data import Data
from jaxfrk.models.model import Model
from jaxfrk.priors.unstructured import Unstructured
from jaxfrk.tables import model_file
from jaxfrk.tables.baus import BAUs
from jaxfrk.tables.columns import Table, check_choice, listing
from jaxfrk.tables.datasets import AGGREGATES, source_of
from jaxfrk.tables.encoding import Encoding, NewRows
from jaxfrk.tables.kriging import joint_draws, moments
from jaxfrk.tables.summary import Summary, summarise


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `jaxfrk.fit` and `jaxfrk.load` return.

    Attributes:
        data: The training rows as a pytree for the pure core. Its covariates are orthonormal combinations
            of the formula's columns, and `model.beta` belongs to them.
    """

    _encoding: Encoding
    data: Data
    _estimate: Estimate
    _method: str
    _seed: int

    def __repr__(self) -> str:
        return f"<jaxfrk.Fit {self.formula!r}: {len(self.data.response):,} rows, {self.model.basis.size:,} functions>"

    @property
    def formula(self) -> str:
        """The formula as it was given."""
        return self._encoding.formula

    @property
    def coords(self) -> tuple[str, ...]:
        """The names of the coordinate columns."""
        return self._encoding.support.frame.coords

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
    def model(self) -> Model:
        """The fitted model as a pytree for the pure core."""
        return self._estimate.model

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached its tolerance."""
        return int(self._estimate.status) == Status.CONVERGED

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of the formula's left side at the fitted parameters."""
        return float(self._estimate.log_likelihood)

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the trend's coefficients and the free variance parameters."""
        prior, named = self.model.prior, len(self._estimate.names)
        unnamed = prior.size * (prior.size + 1) // 2 - 1 if isinstance(prior, Unstructured) else 0
        return 2 * (len(self.model.beta) + named + unnamed - self.log_likelihood)

    @property
    def coefficients(self) -> pd.DataFrame:
        """The `estimate` and standard error `se` of each column of the trend."""
        whitening, posterior = self._encoding.whitening, self._estimate.posterior
        se = np.linalg.norm(whitening @ np.linalg.cholesky(posterior.beta_covariance), axis=1)
        names = [name.replace(".0]", "]") for name in self._encoding.trend.names]  # numeric levels are floats
        return pd.DataFrame({"estimate": whitening @ posterior.beta, "se": se}, names)

    @property
    def parameters(self) -> pd.DataFrame:
        """The `estimate` and standard error `se` of each variance parameter."""
        estimate = self._estimate
        return pd.DataFrame({"estimate": estimate.values, "se": estimate.errors}, list(estimate.names))

    def summary(self) -> Summary:
        """Describe the fit as text."""
        outcome = (
            f"{self._method}, {'converged' if self.converged else 'NOT CONVERGED'} after {self._estimate.steps} steps"
        )
        facts = {"Method": outcome, "Log-likelihood": f"{self.log_likelihood:.2f}", "AIC": f"{self.aic:.2f}"}
        return summarise(self._encoding, self.model, self.data, facts, self.coefficients, self.parameters)

    def predict(
        self,
        new: Table | None = None,
        target: str = "mean",
        *,
        level: float = 0.95,
        aggregate: str | None = None,
        fine_scale: str = "process",
        kriging: str = "universal",
        dataset: str | int | None = None,
        progress: Callable[[str], None] | None = None,
    ) -> pd.DataFrame:
        """Return `mean`, `sd`, `lower` and `upper` for each row of `new`, with the same index.

        Args:
            new: Points or polygons, with their covariates; by default the BAUs. A row that lacks a value, or
                lies outside the BAUs, gets NaN and a warning.
            target: `"mean"` for the process, or `"observation"` for a new measurement of it. If the fit had a
                column `std`, that measurement's error is `new`'s own, or else the training rows' root mean
                square. `"latent"` is the process on the link scale, which for Gaussian data is `"mean"`.
            level: The probability between `lower` and `upper`.
            aggregate: `"mean"` or `"sum"` over each polygon. The default is the mean, or for an observation what
                its data set holds.
            fine_scale: Whether fine-scale variation belongs to the `"process"`, or to the `"instrument"`, which
                leaves the process smooth.
            kriging: `"universal"` carries the uncertainty of the trend; `"simple"` takes it as known.
            dataset: The key or the place of the data set that an observation is like; by default the first.
            progress: Called with a line of text as the work advances.
        """
        if not (isinstance(level, numbers.Real) and 0 < level < 1):
            raise JaxfrkError(f"`level` must lie between 0 and 1, such as 0.95; got {level!r}.")
        check_choice("kriging", kriging, ["universal", "simple"])
        rows, smooth, error_variance = self._prepare(new, target, aggregate, fine_scale, dataset)
        report = progress or (lambda _: None)
        mean, variance = moments(self._estimate, self.data, rows, smooth, kriging == "universal", report)
        sd = np.sqrt(variance + error_variance)
        half = NormalDist().inv_cdf((1 + level) / 2) * sd
        return _table(rows, np.column_stack([mean, sd, mean - half, mean + half]), ["mean", "sd", "lower", "upper"])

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
        rows, smooth, error_variance = self._prepare(new, target, aggregate, fine_scale, dataset)
        return _table(
            rows, joint_draws(self.model, self.data, rows, smooth, error_variance, int(draws), int(seed)), None
        )

    def save(self, path: FilePath) -> None:
        """Write the model, with its training rows, to a file that `jaxfrk.load` opens."""
        model_file.write(
            path, {field.name.lstrip("_"): getattr(self, field.name) for field in dataclasses.fields(self)}
        )

    def _prepare(
        self, new: Table | None, target: str, aggregate: str | None, fine_scale: str, dataset: str | int | None
    ) -> tuple[NewRows, bool, np.ndarray]:
        """Encode new rows. Say whether the target leaves out ξ, and find the variance that it adds in each."""
        check_choice("target", target, ["mean", "observation", "latent"])
        check_choice("fine_scale", fine_scale, ["process", "instrument"])
        datasets, observed = self._encoding.datasets, target == "observation"
        if dataset not in (names := [each.name for each in datasets]) and dataset is not None:
            raise JaxfrkError(f"The fit has no data set {dataset!r}. Choose from {listing(names, 20)}.")
        like = datasets[place := 0 if dataset is None else names.index(dataset)]
        aggregate = aggregate or (like.aggregate if observed else "mean")
        check_choice("aggregate", aggregate, AGGREGATES)
        rows = self._encoding.encode(new, like.column if observed else None, aggregate == "sum")
        if not observed:
            return rows, fine_scale == "instrument", np.zeros(rows.number)
        squared_std = np.full(rows.number, like.squared_std) if rows.std is None else rows.std**2
        source, log_error = source_of(datasets)[place], self.model.noise.log_error
        return (
            rows,
            False,
            squared_std * (1 if log_error is None or source < 0 else np.exp(np.ravel(log_error)[source])),
        )


def load(path: FilePath) -> Fit:
    """Open a file written by `Fit.save` or `jaxfrk fit`. Nothing in it is run as code."""
    parts = model_file.read(path)
    return Fit(*(parts[field.name.lstrip("_")] for field in dataclasses.fields(Fit)))


def _table(rows: NewRows, values: np.ndarray, columns: list[str] | None) -> pd.DataFrame:
    filled = np.full((len(rows.index), values.shape[1]), np.nan)
    filled[rows.complete] = values
    return pd.DataFrame(filled, rows.index, columns)
