"""What the Kalman filter works on: a model in state-space form, and data that is sorted into periods."""

from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.dynamics.abstract import AbstractPropagator
from jaxfrk.engines.lattices.model import Model
from jaxfrk.linalg.arrays import AnyArray
from jaxfrk.models.abstract import AbstractModel
from jaxfrk.models.data import Data
from jaxfrk.models.shortfall import missed_variance


class Series(Data):
    """Measurements at points, whose last coordinate is the number of their period. Each has its own ξ.

    Attributes:
        schedule: The rows of each period, filled up with −1.
    """

    schedule: Int[AnyArray, "periods most"] = eqx.field(kw_only=True)

    @property
    def periods(self) -> int:
        return len(self.schedule)

    @classmethod
    def of(cls, data: Data, periods: int | None = None) -> Self:
        """Sort, on the host, measurements into periods from 0, of which any may be empty."""
        if any(part is not None for part in (data.footprints, data.source, data.fine_scale_weight, data.size)):
            raise ValueError("A series takes one set of measurements at points, with no weights.")
        coords = np.asarray(data.places)
        period = np.round(coords[:, -1]).astype(int)
        if period.min(initial=0) < 0 or (periods is not None and period.max(initial=-1) >= periods):
            raise ValueError("The periods must be numbered from 0, and lie below `periods`.")
        counts = np.bincount(period, minlength=periods or 1)
        schedule = np.full((len(counts), int(counts.max(initial=1))), -1, np.int32)
        schedule[np.arange(schedule.shape[1])[None] < counts[:, None]] = np.argsort(period, kind="stable")
        return cls(coords, data.response, data.covariates, data.std, schedule=schedule)


def as_series(data: Data) -> Series:
    """Raise unless the data has been sorted into periods."""
    if not isinstance(data, Series):
        raise ValueError("A dynamic model needs `Series.of(data)`.")
    return data


class AbstractStateSpace(AbstractModel):
    """The coefficients of each period follow from those before, and those of a `lasting` field stay."""

    propagator: eqx.AbstractVar[AbstractPropagator]
    lasting: eqx.AbstractVar[Model | None]
    stepwise: ClassVar[bool] = True

    def design(self, coords: Float[AnyArray, "n d+1"]) -> tuple[Float[Array, "n r"], Float[Array, "n lasting"]]:
        """Return φ and ψ as dense rows."""
        changing = _dense(self.basis, coords)
        return changing, changing[:, :0] if self.lasting is None else _dense(self.lasting.basis, coords)

    def unreached(self, coords: Float[AnyArray, "n d+1"]) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """Return the variance that the bases miss, and how well φ reaches."""
        shortfall = jax.vmap(self.basis.shortfall)(jnp.asarray(coords)[:, :-1])
        stationary = shortfall.variance * jnp.cosh(self.propagator.atanh_persistence)[None] ** 2
        variance = missed_variance(self, shortfall._replace(variance=stationary))
        if self.lasting is not None:
            variance += missed_variance(
                self.lasting, jax.vmap(self.lasting.basis.shortfall)(jnp.asarray(coords)[:, :-1])
            )
        return variance, shortfall.coverage

    def variances(self, data: Data) -> Float[Array, " n"]:
        """Return each measurement's variance of ξ + ε."""
        squares = jnp.ones_like(data.response) if data.std is None else jnp.asarray(data.std) ** 2
        return self.noise.fine_scale + self.noise.error_factor(None) * squares


def _dense(basis: AbstractBasis, coords: AnyArray) -> Array:
    index, value = jax.vmap(basis)(jnp.asarray(coords)[:, :-1])
    return jnp.zeros((len(index), basis.size), value.dtype).at[jnp.arange(len(index))[:, None], index].add(value)
