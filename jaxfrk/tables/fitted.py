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
from jaxfrk.tables import kriging, model_file
from jaxfrk.tables.columns import Table
from jaxfrk.tables.encoding import Encoding, NewRows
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
        return self._encoding.coords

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
        return 2 * (len(self.model.beta) + len(self._estimate.names) - self.log_likelihood)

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
        self, new: Table, target: str = "mean", *, level: float = 0.95, progress: Callable[[str], None] | None = None
    ) -> pd.DataFrame:
        """Return `mean`, `sd`, `lower` and `upper` for each row of `new`, with the same index.

        Args:
            new: The coordinates and covariates. A row that lacks one gets NaN, with a warning.
            target: `"mean"` for the process, or `"observation"` for a new measurement of it. If the fit had
                `std`, that measurement's error is `new`'s own column, or else the training rows' root mean
                square. `"latent"` is the process on the link scale, which for Gaussian data is `"mean"`.
            level: The probability between `lower` and `upper`.
            progress: Called with a line of text as the work advances.
        """
        if not (isinstance(level, numbers.Real) and 0 < level < 1):
            raise JaxfrkError(f"`level` must lie between 0 and 1, such as 0.95; got {level!r}.")
        rows, error_variance = self._prepare(new, target)
        mean, variance = kriging.moments(self._estimate, self.data, rows, progress or (lambda _: None))
        sd = np.sqrt(variance + error_variance)
        half = NormalDist().inv_cdf((1 + level) / 2) * sd
        return _table(rows, np.column_stack([mean, sd, mean - half, mean + half]), ["mean", "sd", "lower", "upper"])

    def simulate(self, new: Table, draws: int = 1, target: str = "mean", *, seed: int | None = None) -> pd.DataFrame:
        """Draw jointly at the rows of `new`, given the data: one column per draw, with the same index.

        `new` and `target` are as in `predict`. The seed defaults to that of the fit.
        """
        seed = self._seed if seed is None else seed
        if not (isinstance(draws, numbers.Integral) and draws > 0 and isinstance(seed, numbers.Integral)):
            raise JaxfrkError(f"`draws` must be a positive integer and `seed` an integer; got {draws!r} and {seed!r}.")
        rows, error_variance = self._prepare(new, target)
        return _table(rows, kriging.draws(self.model, self.data, rows, error_variance, int(draws), int(seed)), None)

    def save(self, path: FilePath) -> None:
        """Write the model, with its training rows, to a file that `jaxfrk.load` opens."""
        model_file.write(
            path, {field.name.lstrip("_"): getattr(self, field.name) for field in dataclasses.fields(self)}
        )

    def _prepare(self, new: Table, target: str) -> tuple[NewRows, np.ndarray]:
        """Encode new rows, and find the variance that the target adds to the process in each."""
        if target not in ("mean", "observation", "latent"):
            raise JaxfrkError(f"The target {target!r} is unknown. Choose from 'mean', 'observation', 'latent'.")
        rows = self._encoding.encode(new, with_std=target == "observation")
        if target != "observation":
            return rows, np.zeros(len(rows.coords))
        typical = 1.0 if self.data.std is None else np.mean(np.square(self.data.std))
        squared_std = np.full(len(rows.coords), typical) if rows.std is None else rows.std**2
        return rows, squared_std * np.exp(self.model.noise.log_error or 0.0)


def load(path: FilePath) -> Fit:
    """Open a file written by `Fit.save` or `jaxfrk fit`. Nothing in it is run as code."""
    parts = model_file.read(path)
    return Fit(*(parts[field.name.lstrip("_")] for field in dataclasses.fields(Fit)))


def _table(rows: NewRows, values: np.ndarray, columns: list[str] | None) -> pd.DataFrame:
    filled = np.full((len(rows.index), values.shape[1]), np.nan)
    filled[rows.complete] = values
    return pd.DataFrame(filled, rows.index, columns)
