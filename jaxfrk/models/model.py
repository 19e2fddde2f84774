"""The spatial random-effects model."""

from typing import Literal

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.families.abstract import Family
from jaxfrk.linalg.arrays import namespace
from jaxfrk.models.data import Data
from jaxfrk.models.noise import Noise
from jaxfrk.models.planner import Planner
from jaxfrk.priors.abstract import AbstractPrior


class Model(eqx.Module):
    """Z(s) = x(s)'β + φ(s)'η + ξ(s) + ε, with φ from `basis`, η from `prior`, and ξ and ε from `noise`.

    With a `family` there is no ε: the rest is the link of the measurement's mean. Every leaf is an unconstrained
    floating-point parameter.
    """

    basis: AbstractBasis
    prior: AbstractPrior
    noise: Noise
    beta: Float[Array, " p"]
    family: Family | None
    solver: str = eqx.field(static=True)

    def __init__(
        self,
        basis: AbstractBasis,
        prior: AbstractPrior,
        noise: Noise,
        beta: ArrayLike | None = None,
        *,
        family: Family | None = None,
        solver: Literal["auto", "dense", "sparse"] = "auto",
    ):
        """Assemble a model. `beta` has one value per covariate; `solver` affects the cost alone."""
        self.basis, self.prior, self.noise, self.family = basis, prior, noise, family
        xp = namespace(beta)
        self.beta = xp.atleast_1d(xp.asarray(() if beta is None else beta)) * 1.0
        self.solver = Planner(basis, prior, solver).solver

    def planner(self, data: Data | None = None) -> Planner:
        """Return the way to the index tables for this basis, prior and solver, and for the data's footprints."""
        return Planner(self.basis, self.prior, self.solver, None if data is None else data.footprints)

    def describe(self) -> dict[str, Float[Array, ""]]:
        """Return the variance parameters on their natural scales, by name. Resolution 1 is the finest."""
        own = {} if self.family is None else self.family.describe()
        return own | self.noise.describe() | by_resolution(self.prior)


def by_resolution(prior: AbstractPrior) -> dict[str, Float[Array, ""]]:
    """Name the parameters of a prior."""
    levels = enumerate(prior.describe(), 1)
    return {f"resolution {level}: {name}": value for level, parameters in levels for name, value in parameters.items()}
