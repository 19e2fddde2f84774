"""What every prior on the basis coefficients offers."""

import abc
from collections.abc import Hashable
from typing import NamedTuple, Self

import equinox as eqx
from jaxtyping import Array, Float, Int

from jaxfrk.linalg.arrays import AnyArray


class Terms(NamedTuple):
    """The upper triangles of fixed symmetric matrices Tₜ, as one list of entries."""

    rows: Int[AnyArray, " entries"]
    columns: Int[AnyArray, " entries"]
    term: Int[AnyArray, " entries"]
    weight: Float[AnyArray, " entries"]


class AbstractPrior(eqx.Module):
    """A zero-mean Gaussian with precision Q = Σₜ cₜ Tₜ. Its leaves are unconstrained parameters."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number r of coefficients."""

    @property
    @abc.abstractmethod
    def structure(self) -> Hashable:
        """A key that is equal for priors with the same terms."""

    @abc.abstractmethod
    def terms(self) -> Terms:
        """Build the matrices Tₜ on the host. They may couple only functions that overlap."""

    @abc.abstractmethod
    def coefficients(self) -> Float[Array, " terms"]:
        """Return the multipliers cₜ."""

    @abc.abstractmethod
    def log_det(self) -> Float[Array, ""]:
        """Return log|Q|."""

    @abc.abstractmethod
    def whiten(self, v: Float[Array, "r k"]) -> Float[Array, "r k"]:
        """Return a u with u'u = v'Q⁻¹v."""

    @abc.abstractmethod
    def variance(self) -> Float[Array, " resolutions"]:
        """Return the average variance of the coefficients of each resolution."""

    @abc.abstractmethod
    def spread(self) -> Self:
        """Return, for each parameter, the standard deviation of a weak penalty around its starting value."""

    @abc.abstractmethod
    def describe(self) -> list[dict[str, Float[Array, ""]]]:
        """Return the parameters of each resolution on their natural scales, by name."""
