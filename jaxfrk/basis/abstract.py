"""What every basis offers."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from jaxfrk.geometry.boxes import Boxes, overlapping
from jaxfrk.geometry.manifolds import AbstractManifold, Euclidean
from jaxfrk.linalg.arrays import AnyArray
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.pattern import Pattern

Row = tuple[Int[Array, " k"], Float[Array, " k"]]


class Shortfall(NamedTuple):
    """What a basis misses at a point.

    Attributes:
        variance: Per resolution, the variance that its functions do not carry, for coefficients of variance 1.
        coverage: 1 within the reach of the basis, falling to 0 beyond it.
    """

    variance: Float[Array, " resolutions"]
    coverage: Float[Array, ""]

    @classmethod
    def of(cls, coverage: Float[Array, ""], resolutions: int = 1) -> "Shortfall":
        """Describe functions that fade together."""
        return cls(jnp.full(resolutions, jnp.maximum(1 - coverage**2, 0)), coverage)


class AbstractBasis(eqx.Module):
    """The base class of bases.

    A basis is a set of r functions, in one or more resolutions, of which at most k are non-zero at any point.

    The defaults describe functions that may be non-zero everywhere.
    """

    @property
    @abc.abstractmethod
    def sizes(self) -> tuple[int, ...]:
        """The number of functions in each resolution."""

    @abc.abstractmethod
    def __call__(self, point: Float[Array, " d"]) -> Row:
        """Return the ascending indices and the values of the functions that may be non-zero at a point."""

    @abc.abstractmethod
    def shortfall(self, point: Float[Array, " d"]) -> Shortfall:
        """Say how much of the field the functions miss at a point."""

    @property
    def size(self) -> int:
        """The number r of functions."""
        return sum(self.sizes)

    @property
    def width(self) -> int:
        """The length k of a row."""
        return self.size

    @property
    def compact(self) -> bool:
        """Whether most functions have bounded supports."""
        return bool(np.isfinite(self.supports()[0]).mean() > 0.5)

    @property
    def manifold(self) -> AbstractManifold:
        """Where the functions live."""
        return Euclidean()

    def supports(self) -> Boxes:
        """Return, on the host, a box around each function, in the manifold's Euclidean coordinates."""
        return np.full((self.size, 1), -np.inf), np.full((self.size, 1), np.inf)

    def among_supports(self, points: np.ndarray) -> np.ndarray:
        """Return, on the host, points in the coordinates of those boxes."""
        return np.asarray(self.manifold.embed(points))

    def pattern(self) -> Pattern:
        """List, on the host, every pair of functions whose supports overlap. No leaf may affect it."""
        return Pattern.of(*overlapping(self.supports(), self.supports()), self.size)

    def centres(self) -> NDArray[np.floating] | None:
        """Return, on the host, where each function is centred, if it is."""
        return None


def whole_row(values: Float[Array, " r"]) -> Row:
    """Return the row of a basis whose functions are all non-zero."""
    return jnp.arange(len(values), dtype=jnp.int32), values


def check_axes(point: Float[Array, " d"], axes: int) -> None:
    """Raise if a point has another number of coordinates."""
    if point.shape != (axes,):
        raise ValueError(f"The basis has {axes} axes, but a point has shape {point.shape}.")


@program()
def evaluated(basis: AbstractBasis, points: Float[AnyArray, "n d"]) -> Row:
    """Return the row of each point."""
    return jax.vmap(basis)(jnp.asarray(points))
