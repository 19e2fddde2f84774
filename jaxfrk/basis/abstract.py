"""What every basis offers."""

import abc
from collections.abc import Hashable
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from jaxfrk.linalg.pattern import Pattern


class Shortfall(NamedTuple):
    """What a basis misses at a point.

    Attributes:
        variance: Per resolution, the variance that its functions do not carry, for coefficients of variance 1.
        coverage: 1 within the reach of the basis, falling to 0 beyond it.
    """

    variance: Float[Array, " resolutions"]
    coverage: Float[Array, ""]


class AbstractBasis(eqx.Module):
    """A set of r functions, in one or more resolutions, of which at most k are non-zero at any point."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number r of functions."""

    @property
    @abc.abstractmethod
    def structure(self) -> Hashable:
        """A key that is equal for bases with the same pattern and supports."""

    @abc.abstractmethod
    def __call__(self, point: Float[Array, " d"]) -> tuple[Int[Array, " k"], Float[Array, " k"]]:
        """Return the ascending indices and the values of the functions that may be non-zero at a point."""

    @abc.abstractmethod
    def shortfall(self, point: Float[Array, " d"]) -> Shortfall:
        """Say how much of the field the functions miss at a point."""

    @abc.abstractmethod
    def pattern(self) -> Pattern:
        """List, on the host, every pair of functions whose supports overlap."""

    @abc.abstractmethod
    def supports(self) -> tuple[NDArray[np.floating], NDArray[np.floating]]:
        """Return, on the host, the lower and upper corners of a box around each function, in any units."""
