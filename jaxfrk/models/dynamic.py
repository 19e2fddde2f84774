"""The dynamic model, and its data."""

from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.dynamics.abstract import AbstractPropagator
from jaxfrk.linalg.arrays import AnyArray, namespace
from jaxfrk.models.data import Data
from jaxfrk.models.model import Model, by_resolution
from jaxfrk.models.noise import Noise
from jaxfrk.models.targets import missed_variance
from jaxfrk.priors.abstract import AbstractPrior


class Series(Data):
    """Measurements at points, whose last coordinate is the number of their period. Each has its own ξ.

    Attributes:
        schedule: The rows of each period, filled up with −1.
    """

    schedule: Int[AnyArray, "periods most"] = eqx.field(kw_only=True)

    @classmethod
    def of(cls, data: Data, periods: int | None = None) -> Self:
        """Sort, on the host, measurements into periods from 0, of which any may be empty."""
        if any(part is not None for part in (data.footprints, data.source, data.fine_scale_weight, data.size)):
            raise ValueError("A series takes one set of measurements at points, with no weights.")
        coords = np.asarray(data.coords if data.site is None else data.coords[data.site])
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


class Dynamic(eqx.Module):
    """Zₜ(s) = x'β + ψ(s)'γ + φ(s)'ηₜ + ξ + ε, with ηₜ = Mηₜ₋₁ + ωₜ.

    ω has the `prior`. η₀ has it too, with each resolution's variance divided by 1 − ρ².

    Attributes:
        lasting: The basis ψ and the prior of a field that does not change, or None.
    """

    basis: AbstractBasis
    prior: AbstractPrior
    propagator: AbstractPropagator
    noise: Noise
    beta: Float[Array, " p"]
    lasting: Model | None
    family: ClassVar[None] = None
    solver: ClassVar[str] = "Kalman"

    def __init__(
        self,
        basis: AbstractBasis,
        prior: AbstractPrior,
        propagator: AbstractPropagator,
        noise: Noise,
        beta: ArrayLike | None = None,
        *,
        lasting: tuple[AbstractBasis, AbstractPrior] | None = None,
    ):
        if basis.size != prior.size or basis.sizes != propagator.sizes:
            raise ValueError(f"The prior and the propagator need the resolutions of the basis, {basis.sizes}.")
        self.basis, self.prior, self.propagator, self.noise, xp = basis, prior, propagator, noise, namespace(beta)
        self.beta = xp.atleast_1d(xp.asarray(() if beta is None else beta)) * 1.0
        self.lasting = None if lasting is None else Model(*lasting, Noise(), solver="dense")

    def describe(self) -> dict[str, Float[Array, ""]]:
        """Return the parameters on their natural scales, by name. The variances are those of ω."""
        lasting = {} if self.lasting is None else {f"lasting {name}": x for name, x in self.lasting.describe().items()}
        return self.noise.describe() | self.propagator.describe() | by_resolution(self.prior) | lasting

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
