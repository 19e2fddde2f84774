"""How the data enter each iteration: through sums formed once, or through a pass over the sites."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxfrk.linalg.pattern import Pattern
from jaxfrk.linalg.products import einsum, matmul
from jaxfrk.models.data import Data
from jaxfrk.models.design import Design
from jaxfrk.models.model import Model
from jaxfrk.models.noise import Noise
from jaxfrk.models.posterior import Solution
from jaxfrk.models.sites import Sites, collapse
from jaxfrk.models.sums import Sums, accumulate


class Squares(eqx.Module):
    """Posterior expectations of the squared residuals Z − Xβ − Sη.

    Attributes:
        between: Those of the site means, one value per `squared_std`.
        within: The weighted sum of squares of `count` residuals whose variance is σ²_ε alone.
    """

    squared_std: Float[Array, " sites"]
    between: Float[Array, " sites"]
    within: Float[Array, ""]
    count: int = eqx.field(static=True)

    def expected_log_density(self, noise: Noise) -> Float[Array, ""]:
        """Return the expectation of log p(Z | η), up to a constant."""
        variance = noise.variance(self.squared_std)
        between = jnp.sum(jnp.log(variance) + self.between / variance)
        return -(between + self.count * jnp.log(noise.error) + self.within / noise.error) / 2


class Sensitivity(NamedTuple):
    """V'D⁻¹V and S'D⁻¹V, where column j of V is (∂D/∂θⱼ) D⁻¹ times the residuals, for the noise parameters θ."""

    square: Float[Array, "q q"]
    cross: Float[Array, "r q"]


class AbstractResiduals(eqx.Module):
    """The data, prepared for many evaluations with one basis."""

    @property
    @abc.abstractmethod
    def rows(self) -> int:
        """The number of measurements."""

    @abc.abstractmethod
    def sums(self, model: Model, pattern: Pattern) -> Sums:
        """Return the sums at the model's noise."""

    @abc.abstractmethod
    def expect(
        self, model: Model, pattern: Pattern, sums: Sums, solution: Solution, pull: Float[Array, " r"]
    ) -> tuple[Squares, Sensitivity]:
        """Return what the E-step and the information need. `pull` is Qμ, which equals S'D⁻¹(residuals)."""


class Pooled(AbstractResiduals):
    """For D = σ²_ε times known weights: no iteration touches the data."""

    unit: Sums

    @property
    def rows(self) -> int:
        return self.unit.rows

    def sums(self, model: Model, pattern: Pattern) -> Sums:
        return self.unit.rescaled(model.noise.error)

    def expect(
        self, model: Model, pattern: Pattern, sums: Sums, solution: Solution, pull: Float[Array, " r"]
    ) -> tuple[Squares, Sensitivity]:
        misfit = solution.quadratic - matmul(solution.posterior.mean, pull)
        within = model.noise.error * (misfit + pattern.trace(sums.gram, solution.posterior.covariance))
        none, q = jnp.zeros(0, pull.dtype), len(jax.tree.leaves(model.noise))
        return Squares(none, none, within, self.rows), Sensitivity(jnp.full((q, q), misfit), pull[:, None][:, :q])


class Reweighted(AbstractResiduals):
    """For a fine-scale variance beside the measurement error: the weights change in every iteration."""

    sites: Sites

    @property
    def rows(self) -> int:
        return self.sites.rows

    def sums(self, model: Model, pattern: Pattern) -> Sums:
        return accumulate(model.basis, pattern, model.noise, self.sites)

    def expect(
        self, model: Model, pattern: Pattern, sums: Sums, solution: Solution, pull: Float[Array, " r"]
    ) -> tuple[Squares, Sensitivity]:
        sites, posterior = self.sites, solution.posterior
        design = Design(model.basis, pattern, sites.coords)
        contrast = jnp.append(model.beta - posterior.beta, 1)
        smooth, uncertainty = design.moments(posterior.mean[:, None], posterior.covariance)
        residual = matmul(sites.columns, contrast) - smooth[:, 0]
        within = einsum("a,ab,b", contrast, sites.scatter, contrast)

        parameters, rebuild = ravel_pytree(model.noise)
        variance = model.noise.variance(sites.squared_std)
        relative = jax.jacfwd(lambda x: jnp.log(rebuild(x).variance(sites.squared_std)))(parameters)
        relative_error = jax.jacfwd(lambda x: jnp.log(jnp.asarray(rebuild(x).error, x.dtype)))(parameters)
        weighted = relative * (residual / variance)[:, None]
        square = einsum("na,n,nb->ab", weighted, variance, weighted)
        square += jnp.outer(relative_error, relative_error) * within / model.noise.error
        return (
            Squares(sites.squared_std, residual**2 + uncertainty, within, sites.repeats),
            Sensitivity(square, design.transpose_times(weighted)),
        )


def prepare(model: Model, pattern: Pattern, data: Data) -> AbstractResiduals:
    """Do the work on the data that the variance parameters do not affect."""
    sites = collapse(data, model.beta)
    if model.noise.log_fine_scale is None:
        return Pooled(accumulate(model.basis, pattern, Noise(), sites))
    return Reweighted(sites)
