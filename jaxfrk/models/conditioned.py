"""A model given its data: the one interface through which every engine is used."""

import abc
import dataclasses
import functools
from typing import Any, Self

import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from jaxfrk.linalg.arrays import AnyArray, is_traced, on_host
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data
from jaxfrk.models.left_out import LeftOut
from jaxfrk.models.local import LocalScale
from jaxfrk.models.targets import Moments, Points, Prediction, Regions, Scale, points_of


@dataclasses.dataclass(frozen=True, eq=False)
class Conditioned(abc.ABC):
    """What a model says, at its parameters, once it has seen some data. Nothing is computed before it is asked for.

    An engine supplies the abstract methods. Prediction with the trend's uncertainty, and any local scale, follow from
    them here. Under a transformation the arrays are JAX's, and outside one they may be NumPy's.

    Attributes:
        model: Without its local scale.
        known_posterior: The posterior, if it is at hand.
    """

    model: Any
    data: Data
    known_posterior: Any = None
    local: LocalScale | None = None

    @functools.cached_property
    def posterior(self) -> Any:
        """The distribution of the trend's β, as `beta` and `beta_covariance`, and that of any basis's coefficients."""
        return self.solve() if self.known_posterior is None else self.known_posterior

    @abc.abstractmethod
    def solve(self) -> Any:
        """Work out the posterior."""

    @abc.abstractmethod
    def log_likelihood(self) -> Float[AnyArray, ""]:
        """Return the log-density of the data, at the model's own β."""

    @abc.abstractmethod
    def moments(self, where: Points | Regions) -> Moments:
        """Return the moments of the process, without any offset or local scale."""

    @abc.abstractmethod
    def draws(self, where: Points | Regions, key: Array, count: int, scale: Scale, universal: bool) -> AnyArray:
        """Draw the process jointly, as count × n, without any local scale."""

    @abc.abstractmethod
    def left_out(self) -> LeftOut:
        """Predict each measurement from all the others. With a family that is on the link scale."""

    @abc.abstractmethod
    def coverage(self, coords: Float[np.ndarray, "n columns"]) -> Float[AnyArray, " n"]:
        """Return 1 for a point that the model reaches, and down to 0 for one beyond."""

    def covering(self, coords: Float[np.ndarray, "n columns"]) -> Self:
        """Return a version that can predict at the times of these points, if the data's periods do not include them."""
        return self

    def with_rows(self, new: Data) -> tuple[Self, Float[AnyArray, ""]]:
        """Take in more measurements, and return the log-likelihood of all at the new β too."""
        raise NotImplementedError

    def coefficient_covariance(self) -> np.ndarray | scipy.sparse.csr_array:
        """Return the covariance of the basis's coefficients given β, at least for the functions that overlap."""
        return np.asarray(self.posterior.covariance)

    @property
    def numbers_per_region(self) -> int:
        """How many numbers the engine holds for each region that it predicts."""
        return 0

    def numbers_per_draw(self, points: int) -> int:
        """Return how many numbers the engine holds for each joint draw at this many points, beside its result."""
        return 0

    def predict(self, where: Points | Regions, universal: bool = True, error: Any = 0) -> Prediction:
        """Return the mean and the variance of the process.

        Args:
            where: Points or regions.
            universal: Carry the uncertainty of β. Otherwise take the model's own β as known.
            error: At points, the variance of an estimated measurement error to add. A local scale applies to it too.
        """
        if isinstance(where, Regions):
            where, offset = self._under_local_scale(where, universal)
            mean, variance, coverage = self._stationary(where, universal)
            return Prediction(mean + offset, variance, coverage)
        mean, variance, coverage = self._stationary(where, universal)
        if self.local is None:
            return Prediction(mean, variance + error, coverage)
        factors = self.local(where.coords)
        return Prediction(mean, variance * factors.gain(variance) + error * factors.factor, coverage)

    def simulate(
        self, where: Points | Regions, key: Array, count: int, scale: Scale = "latent", universal: bool = True
    ) -> AnyArray:
        """Draw the process jointly, as count × n."""
        if self.local is None:
            return self.draws(where, key, count, scale, universal)
        if isinstance(where, Points):
            number = len(where.coords)
            where = Regions(where, np.arange(number), np.ones(number, where.coords.dtype), number)
        where, offset = self._under_local_scale(where, universal)
        draws = self.draws(where, key, count, scale, universal)
        return (draws if is_traced(draws) else np.asarray(draws)) + offset[None]

    def _move_to_host(self) -> None:
        """Turn the fields into NumPy arrays, unless they are traced, so that the host compiles nothing piecemeal."""
        model, data, posterior = on_host((self.model, self.data, self.known_posterior))
        vars(self).update(model=model, data=data, known_posterior=posterior)

    def _stationary(self, where: Points | Regions, universal: bool) -> Prediction:
        moments, posterior = on_host(self.moments(where)), self.posterior
        if (offset := points_of(where).offset) is not None:
            moments = moments._replace(
                mean=moments.mean + (where.sum(offset) if isinstance(where, Regions) else offset)
            )
        if universal:
            return moments.universal(posterior.beta_covariance)
        return moments.simple(self.model.beta - posterior.beta)

    def _under_local_scale(self, regions: Regions, universal: bool) -> tuple[Regions, Any]:
        """Write sums of the locally scaled process as other sums of the stationary one, plus offsets."""
        if self.local is None:
            return regions, 0
        mean, variance, _ = self._stationary(regions.points, universal)
        weight, offset = self.local(regions.points.coords).reweighted(regions.weight, mean, variance)
        return replaced(regions, weight=weight), replaced(regions, weight=0 * weight + 1).sum(offset)
