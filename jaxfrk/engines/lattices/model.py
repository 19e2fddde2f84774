"""The spatial random-effects model, and its Woodbury log-likelihood."""

from typing import ClassVar, Literal

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.basis.effects.additive import Additive, first_field
from jaxfrk.basis.effects.periods import Periods
from jaxfrk.basis.tensor import Tensor
from jaxfrk.engines.lattices.conditioned import OnLattices
from jaxfrk.engines.lattices.plan import Plan, Planner
from jaxfrk.engines.lattices.sums import Summed
from jaxfrk.families.abstract import Family
from jaxfrk.linalg.arrays import namespace
from jaxfrk.models.abstract import AbstractModel, Expected
from jaxfrk.models.axes import Axes
from jaxfrk.models.conditioned import Conditioned
from jaxfrk.models.data import Data
from jaxfrk.models.fields import FieldCovariance, basis_covariance
from jaxfrk.models.local import LocalScale
from jaxfrk.models.noise import Noise
from jaxfrk.models.posterior import Posterior
from jaxfrk.priors.abstract import AbstractPrior, by_resolution
from jaxfrk.priors.blocks import Blocks
from jaxfrk.priors.serial import Serial
from jaxfrk.priors.temporal import Temporal


class Model(AbstractModel):
    """The model with basis functions: a trend, a field of functions with random coefficients, and noise.

    Z(s) = x(s)'β + φ(s)'η + ξ(s) + ε, with φ from `basis`, η from `prior`, and ξ and ε from `noise`.

    With a `family` there is no ε: the rest is the link of the measurement's mean.
    """

    basis: AbstractBasis
    prior: AbstractPrior
    noise: Noise
    beta: Float[Array, " p"]
    family: Family | None
    solver: str = eqx.field(static=True)
    local: LocalScale | None = eqx.field(static=True, default=None)
    engine: ClassVar[type[Conditioned]] = OnLattices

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

    @property
    def form(self) -> str:
        first = self.prior.priors[0] if isinstance(self.prior, Blocks) else None
        return f"a field for each period ({first.kind})" if isinstance(first, Serial) else super().form

    @property
    def closed_form_em(self) -> bool:
        return self.family is None and self.prior.free_form

    def plan(self, data: Data | None = None) -> Plan:
        return self.planner(data).plan

    def describe(self) -> dict[str, Float[Array, ""]]:
        own = {} if self.family is None else self.family.describe()
        return own | self.noise.describe() | by_resolution(self.prior)

    def shapes(self, data: Data, posterior: Posterior) -> Expected:
        r, p, entries = self.basis.size, len(self.beta), self.planner().pattern.rows.shape
        sums = [(data.sums.gram, entries), (data.sums.cross, (r, p + 1))] if isinstance(data, Summed) else []
        return [(posterior.gain, (r, p)), (posterior.covariance, entries), *sums]

    def fields(self, centre: np.ndarray, axes: Axes) -> dict[str, FieldCovariance]:
        basis, prior = first_field(self.basis), self.prior.priors[0] if isinstance(self.basis, Additive) else self.prior  # type: ignore[attr-defined]
        if not self.has_field:
            return {}
        if not axes.timed:
            return {"Field": basis_covariance(basis, prior, centre)}
        if isinstance(basis, Periods) and isinstance(prior, Serial):
            name = "Change in a step" if prior.kind == "random_walk" else "Changing field"
            return {name: basis_covariance(basis.space, prior.space, centre[:-1])}
        return {
            "Changing field" if isinstance(own, Temporal) else "Lasting field": basis_covariance(
                part.space, getattr(own, "space", own), centre[:-1]
            )
            for part, own in zip(getattr(basis, "parts", ()), getattr(prior, "priors", ()), strict=False)
            if isinstance(part, Tensor)
        }
