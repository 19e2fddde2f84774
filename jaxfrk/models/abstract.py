"""What every model offers, and the functions that ask for it."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.basis.effects.additive import first_field
from jaxfrk.basis.empty import NoField
from jaxfrk.families.abstract import Family
from jaxfrk.families.hurdle import Parts
from jaxfrk.features import Feature, Scope
from jaxfrk.linalg.static import replaced
from jaxfrk.models.axes import Axes
from jaxfrk.models.conditioned import Conditioned
from jaxfrk.models.data import Data
from jaxfrk.models.fields import FieldCovariance
from jaxfrk.models.local import LocalScale
from jaxfrk.models.noise import Noise
from jaxfrk.models.targets import Points, Prediction, Regions, Scale
from jaxfrk.priors.abstract import AbstractPrior

Expected = list[tuple[Any, tuple[int, ...]]]


class AbstractModel(eqx.Module):
    """A trend, a basis with random coefficients, and noise. Every leaf is an unconstrained floating-point parameter.

    Attributes:
        local: A local scale, which `jaxfrk.fit` may have learnt. It concerns prediction alone, and has no leaves.
        engine: What conditions the model on data.
        correlated: Whether ξ is correlated, so that the basis need not resolve the field.
        stepwise: Whether a point's last coordinate is the number of its period, which the basis does not see.
    """

    basis: eqx.AbstractVar[AbstractBasis]
    prior: eqx.AbstractVar[AbstractPrior]
    noise: eqx.AbstractVar[Noise]
    beta: eqx.AbstractVar[Float[Array, " p"]]
    family: eqx.AbstractVar[Family | None]
    solver: eqx.AbstractVar[str]
    local: eqx.AbstractVar[LocalScale | None]
    engine: eqx.AbstractClassVar[type[Conditioned]]
    scope: ClassVar[Scope] = Scope.all_but(
        "This model", Feature.UPDATE, remedy="Only a dynamic model, or one with neighbours, takes in new data."
    )
    correlated: ClassVar[bool] = False
    stepwise: ClassVar[bool] = False

    @property
    def form(self) -> str:
        """How it treats any time."""
        return "descriptive"

    @property
    def extent(self) -> str:
        """How large it is, in words."""
        return f"{self.basis.size:,} functions" if self.has_field else "a model with no field"

    @property
    def facts(self) -> dict[str, str]:
        """Any further lines of a summary, by their headings."""
        return {}

    @property
    def bases(self) -> dict[str, AbstractBasis]:
        """Each basis, by what its resolutions are called."""
        return {"resolution": self.basis}

    @property
    def closed_form_em(self) -> bool:
        """Whether a formula gives the prior of an M-step."""
        return False

    @property
    def has_field(self) -> bool:
        """Whether it has a spatial field, and not just a trend and effects."""
        return not isinstance(first_field(self.basis), NoField)

    @property
    def stationary(self) -> Self:
        """The model without any local scale, which no compiled program needs to tell apart."""
        return self if self.local is None else replaced(self, local=None)

    def prepared(self, data: Data) -> Data:
        """Return the data with any index work that would be slow under a transformation."""
        return data

    @abc.abstractmethod
    def describe(self) -> dict[str, Float[Array, ""]]:
        """Return the parameters on their natural scales, by name. Resolution 1 is the finest."""

    @abc.abstractmethod
    def plan(self, data: Data | None = None) -> Any:
        """Return the index tables that its arithmetic needs."""

    @abc.abstractmethod
    def shapes(self, data: Any, posterior: Any) -> Expected:
        """Pair the arrays of a fit that its kernels index with the shapes that they must have."""

    @abc.abstractmethod
    def fields(self, centre: np.ndarray, axes: Axes) -> dict[str, FieldCovariance]:
        """Name each field of the model, and give its covariance around a place with any time or variable."""

    def condition(self, data: Data, posterior: Any = None) -> Conditioned:
        """Return the model given some data. With the `posterior` of an `Estimate`, that is not worked out again."""
        return self.engine(self.stationary, data, posterior, self.local)


def log_likelihood(model: AbstractModel | Parts, data: Any) -> Float[Array, ""]:
    """Return the log-density of the data, with the basis coefficients integrated out.

    With a family it is approximate: by expectation propagation for a `Vecchia` model, and otherwise by Laplace's
    method. It is NaN if that does not settle.

    It is pure: `jit`, `vmap`, `grad`, `jvp` and `hessian` apply, to the model and to the data. It
    computes in the precision of its inputs, and is NaN where the factorisation breaks down.
    """
    if isinstance(model, Parts):
        return log_likelihood(model.presence, data.presence) + log_likelihood(model.amount, data.amount)
    return jnp.asarray(model.condition(data).log_likelihood())


def predict(
    model: AbstractModel, data: Data, where: Points | Regions, posterior: Any = None, *, universal: bool = True
) -> Prediction:
    """Return the mean and variance of the process given the data. With a family they are on the link scale.

    Args:
        model: The parameters.
        data: The measurements.
        where: Points, or regions. Each region costs one solve.
        posterior: That of an `Estimate`. With it, points need no factorisation.
        universal: Estimate β and carry its uncertainty. Otherwise take `model.beta` as known: simple kriging.
    """
    return Prediction._make(map(jnp.asarray, model.condition(data, posterior).predict(where, universal)))


def simulate(
    model: AbstractModel, data: Data, where: Points | Regions, key: Array, draws: int, *, scale: Scale = "latent"
) -> Float[Array, "draws n"]:
    """Draw the process jointly at points or over regions, given the data.

    With a family, `scale="mean"` applies the inverse link before any sum over a region.
    """
    return jnp.asarray(model.condition(data).simulate(where, key, draws, scale))
