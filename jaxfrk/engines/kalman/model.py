"""The dynamic model."""

from typing import ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.dynamics.abstract import AbstractPropagator
from jaxfrk.engines.kalman.conditioned import ByKalmanFilter
from jaxfrk.engines.kalman.filtering import Filtered
from jaxfrk.engines.kalman.statespace import AbstractStateSpace, Series
from jaxfrk.engines.lattices.model import Model
from jaxfrk.features import Feature, Scope
from jaxfrk.linalg.arrays import namespace
from jaxfrk.models.abstract import Expected
from jaxfrk.models.axes import Axes
from jaxfrk.models.conditioned import Conditioned
from jaxfrk.models.data import Data
from jaxfrk.models.fields import FieldCovariance, basis_covariance
from jaxfrk.models.local import LocalScale
from jaxfrk.models.noise import Noise
from jaxfrk.priors.abstract import AbstractPrior, by_resolution


class Dynamic(AbstractStateSpace):
    """A model whose basis coefficients move from period to period, which the Kalman filter fits.

    Zₜ(s) = x'β + ψ(s)'γ + φ(s)'ηₜ + ξ + ε, with ηₜ = Mηₜ₋₁ + ωₜ.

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
    local: LocalScale | None = eqx.field(static=True, default=None, kw_only=True)
    engine: ClassVar[type[Conditioned]] = ByKalmanFilter
    family: ClassVar[None] = None  # type: ignore[misc]
    solver: ClassVar[str] = "Kalman"  # type: ignore[misc]
    scope: ClassVar[Scope] = Scope.all_but(
        "A dynamic model",
        *(Feature.NUTS, Feature.FINE_SCALE_WEIGHTS, Feature.FAMILY, Feature.CENSORED),
        *(Feature.IRREGULAR, Feature.FOOTPRINTS, Feature.DATASETS, Feature.EFFECTS, Feature.OFFSET),
        remedy="Its filter takes one Gaussian field of points at even times. Pass dynamics='descriptive'.",
    )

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

    @property
    def form(self) -> str:
        return f"dynamic, {type(self.propagator).__name__}"

    @property
    def bases(self) -> dict[str, AbstractBasis]:
        return super().bases | ({} if self.lasting is None else {"lasting": self.lasting.basis})

    def plan(self, data: Data | None = None) -> None:
        return None

    def shapes(self, data: Series, posterior: Filtered) -> Expected:
        r, p = self.basis.size, len(self.beta)
        c = sum(basis.size for basis in self.bases.values()) - r + p + 1
        state = zip(jax.tree.leaves(posterior.state), [(r, r), (r, c), (c, c), (), (p,)], strict=True)
        return [*state, (data.schedule[data.schedule >= 0], (len(data.coords),))]

    def fields(self, centre: np.ndarray, axes: Axes) -> dict[str, FieldCovariance]:
        parts = {"Change in a step": self, "Lasting field": self.lasting}
        return {name: basis_covariance(part.basis, part.prior, centre[:-1]) for name, part in parts.items() if part}
