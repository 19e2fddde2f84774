"""A model with neighbours, given its data."""

import functools
from typing import Self

import numpy as np
from jaxtyping import Array, Float

from jaxfrk.engines.neighbours.kriging import Kriging, box_coverage
from jaxfrk.engines.neighbours.left_out import neighbour_pulls
from jaxfrk.linalg.arrays import AnyArray
from jaxfrk.models.conditioned import Conditioned
from jaxfrk.models.data import Data
from jaxfrk.models.left_out import LeftOut
from jaxfrk.models.posterior import Posterior
from jaxfrk.models.targets import Moments, Points, Regions, Scale


class ByNeighbours(Conditioned):
    """Each site is conditioned on its nearest earlier ones, and each new point on the sites around it."""

    def solve(self) -> Posterior:
        return self.model.conditioned(self.data).posterior

    def log_likelihood(self) -> Float[AnyArray, ""]:
        return self.model.conditioned(self.data).own

    def moments(self, where: Points | Regions) -> Moments:
        return self.model.kriged(self._kriging, where, self.posterior)

    def draws(self, where: Points | Regions, key: Array, count: int, scale: Scale, universal: bool) -> AnyArray:
        return self.model.drawn(self._kriging, where, self.posterior, key, count)

    def left_out(self) -> LeftOut:
        return LeftOut.of(
            self.data.response, *neighbour_pulls(self.model, self.data, self.posterior, self._kriging, None)
        )

    def coverage(self, coords: Float[np.ndarray, "n columns"]) -> Float[AnyArray, " n"]:
        return box_coverage(self.model.scales, self.data.coords, coords)

    def with_rows(self, new: Data) -> tuple[Self, Float[AnyArray, ""]]:
        data = self.data.joined(new)
        posterior, log_likelihood, _ = self.model.conditioned(data)
        return type(self)(self.model, data, posterior, self.local), log_likelihood

    def numbers_per_draw(self, points: int) -> int:
        return points + self.model.basis.size

    @functools.cached_property
    def _kriging(self) -> Kriging:
        return self.model.kriging(self.data)
