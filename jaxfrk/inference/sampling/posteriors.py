"""The full posterior as a NumPyro model, in coordinates in which it is nearly round."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfrk.basis.effects.additive import places_in
from jaxfrk.engines.lattices.design import Design
from jaxfrk.engines.lattices.likelihood import planned_log_likelihood
from jaxfrk.engines.lattices.measurements import Measurements
from jaxfrk.engines.lattices.model import Model
from jaxfrk.engines.lattices.plan import colour
from jaxfrk.engines.lattices.sites import Sites
from jaxfrk.families.abstract import distributions
from jaxfrk.inference.loop import Estimate
from jaxfrk.inference.sampling.hyperpriors import sample_parameters, standard_normal
from jaxfrk.linalg.arrays import AnyArray, einsum, matmul, take
from jaxfrk.linalg.decompositions import inverse_cholesky
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data, Working, trend_columns

PARTS = "prior", "noise", "family"
Drawn = tuple[Model, Float[Array, " r"] | None, Float[Array, " sites"] | None]


class AbstractTarget(eqx.Module):
    """Calling it runs the model, and returns the parameters and any η and φ'η + ξ.

    Attributes:
        start: Sets the scales of the default priors.
        fitted: The maximum of the likelihood, which the coordinates are built around.
        priors: The user's, by name.
        beta_map: From the model's β to the coefficients that a user's prior `"beta"` is about.
        beta_root: From the standardised trend to β.
        beta_precision: That of the default prior on β, which for Gaussian data is flat.
        metric: The covariance of the variables that are not standardised already, unless warming up is to find it.
        kept: About how many draws an ensemble holds.
    """

    plan: Any
    start: Model
    data: Data
    fitted: Estimate
    priors: Mapping[str, Any]
    beta_map: Float[Array, "p p"]
    beta_root: Float[AnyArray, "p p"]
    beta_precision: Float[Array, "p p"] | None
    metric: Float[AnyArray, "k k"] | None
    kept: ClassVar[int] = 1000

    def __init__(
        self, plan: Any, start: Model, data: Data, fitted: Estimate, priors: Mapping[str, Any], beta_map: Array
    ):
        self.metric = None
        self.plan, self.start, self.data, self.fitted, self.priors = plan, start, data, fitted, priors
        covariance, working = fitted.posterior.beta_covariance, fitted.posterior.working
        self.beta_map, self.beta_precision = beta_map, None if working is None else working.ridge
        is_on_host = isinstance(covariance, np.ndarray)
        self.beta_root = (
            np.linalg.cholesky(covariance) if is_on_host else matmul(covariance, inverse_cholesky(covariance).T)
        )

    @abc.abstractmethod
    def __call__(self) -> Drawn:
        """Run the sample statements."""

    def parts(self, model: Any) -> dict[str, Any]:
        """Return what an ensemble keeps of a model that has been drawn."""
        return {name: getattr(model, name) for name in (*PARTS, "beta")}

    def _parameters(self) -> Model:
        """Sample all but β."""
        axes = places_in(self.start.basis, self.data.coords).shape[1]
        parts = {name: getattr(self.start, name) for name in PARTS}
        drawn = {name: part and sample_parameters(part, name, axes, self.priors) for name, part in parts.items()}
        return replaced(self.start, **drawn)

    def _trend(self) -> Float[Array, " p"]:
        """Sample β on a flat prior, within the support of any prior that the user has given it."""
        import numpyro

        dist, size = distributions(), len(self.start.beta)
        flat = dist.ImproperUniform(dist.constraints.real, (), (size,))
        if self._trend_is_bounded:
            beta, log_jacobian = self._bounded_trend(numpyro.sample("trend", flat))
            numpyro.factor("trend.jacobian", log_jacobian)
            return beta
        return self.fitted.posterior.beta + matmul(
            self.beta_root, numpyro.sample("trend", flat) if size else self.start.beta
        )

    @property
    def _trend_is_bounded(self) -> bool:
        """Whether the user's prior on the coefficients rules some values out."""
        support = self.priors["beta"].support if "beta" in self.priors and len(self.start.beta) else None
        while hasattr(support, "base_constraint"):
            support = support.base_constraint  # type: ignore[union-attr]
        return support is not None and not isinstance(support, type(distributions().constraints.real))

    def _bounded_trend(self, standard: Float[Array, " p"]) -> tuple[Float[Array, " p"], Array]:
        """Map any numbers to a β that the user's prior allows, and return the log of that map's Jacobian too.

        Zero maps to the estimate of each coefficient if the prior allows that, and a unit is about a standard error.
        """
        into_support = distributions().biject_to(self.priors["beta"].support)
        estimate, errors = (
            matmul(self.beta_map, self.fitted.posterior.beta),
            jnp.linalg.norm(matmul(self.beta_map, self.beta_root), axis=1),
        )
        if into_support.inverse_shape(estimate.shape) != estimate.shape or self.beta_map.shape[0] != len(standard):
            raise ValueError("The prior 'beta' needs a support with as many dimensions as the trend has. Use another.")
        centre = into_support.inv(estimate)
        centre = jnp.where(jnp.isfinite(centre), centre, 0)
        slope = jnp.abs(jax.jvp(into_support, (centre,), (jnp.ones_like(centre),))[1])
        free = centre + standard * jnp.where(
            jnp.abs(into_support(centre) - estimate) < errors, jnp.minimum(errors / slope, 1), 1
        )
        coefficients = into_support(free)
        beta = jnp.linalg.solve(self.beta_map, coefficients)
        return beta, jnp.sum(into_support.log_abs_det_jacobian(free, coefficients))

    def _finish(self, model: Model, log_density: Array) -> None:
        """Add a term, and the prior on β."""
        import numpyro

        if "beta" in self.priors:
            log_density += jnp.sum(self.priors["beta"].log_prob(matmul(self.beta_map, model.beta)))
        elif self.beta_precision is not None:
            change = model.beta - self.start.beta
            log_density -= jnp.sum(change[:, None] * self.beta_precision * change[None]) / 2
        numpyro.factor("data", log_density)


class Marginal(AbstractTarget):
    """For Gaussian data, with η and ξ integrated out."""

    def __call__(self) -> Drawn:
        model = replaced(self._parameters(), beta=self._trend())
        self._finish(model, planned_log_likelihood(self.plan, model, self.data))
        return model, None, None


class AbstractLatent(AbstractTarget):
    """For other data. ξ is standardised by its distribution given η and the working data at its own site."""

    @property
    def working(self) -> Working:
        """The Gaussian stand-in for the data."""
        assert self.fitted.posterior.working is not None
        return self.fitted.posterior.working

    def _complete(self, model: Model, coefficients: Array, smooth: Array, log_density: Array) -> Drawn:
        measured = Measurements(model, self.data, self.plan.links)
        field = smooth
        if model.noise.log_fine_scale is not None:
            sites, white = Sites(model.noise, self.working), standard_normal("fine", len(smooth))
            residual = sites.means(trend_columns(self.working, model.beta)[:, -1:])[:, 0] - smooth
            fine = measured.scale * sites.weight * residual + jnp.sqrt(sites.field) * white
            field = smooth + measured.scale * fine
            log_density = log_density + jnp.sum(white**2 - fine**2 + jnp.log(sites.field)) / 2
        self._finish(model, log_density + measured(field))
        return model, coefficients, field


class ByPrior(AbstractLatent):
    """η = Q^(−1/2) ε. The trend takes over what it can of the field, so that β and ε are nearly independent."""

    index: Int[Array, "sites k"]
    value: Float[Array, "sites k"]
    regression: Float[Array, "sites p"]

    def __init__(self, *arguments: Any):
        super().__init__(*arguments)
        self.index, self.value = jax.vmap(self.start.basis)(jnp.asarray(self.data.coords))
        working, measured = self.working, Measurements(self.start, self.data, self.plan.links)
        covariates, error = jnp.asarray(working.covariates), jnp.square(jnp.asarray(working.std))
        weighted = covariates / (error + self.fitted.model.noise.fine_scale)[:, None]
        self.beta_root = root = inverse_cholesky(einsum("na,nb->ab", weighted, covariates) + working.ridge).T
        self.regression = measured.scatter(jnp.asarray(working.slopes), einsum("na,ak,bk->nb", weighted, root, root))

    def __call__(self) -> Drawn:
        model = self._parameters()
        coefficients = colour(self.plan, model.prior, standard_normal("whitened", model.basis.size))
        smooth = jnp.sum(take(coefficients, self.index) * self.value, axis=1)
        beta = self._trend() - (0 if self._trend_is_bounded else matmul(smooth, self.regression))
        return self._complete(replaced(model, beta=beta), coefficients, smooth, jnp.zeros(()))


class ByLaplace(AbstractLatent):
    """η = mean + P^(−1/2) z, for its distribution given the working data and the parameters. Points only."""

    def __call__(self) -> Drawn:
        model, plan = replaced(self._parameters(), beta=self._trend()), self.plan
        sites, design = Sites(model.noise, self.working), Design(model.basis, plan.pattern, self.data.coords)
        gram, cross = design.gram(sites.weight, sites.means(trend_columns(self.working, model.beta)[:, -1:]))
        factor = plan.solver.factor(plan.system(gram, gram[:0], model.prior.coefficients()))
        white = standard_normal("whitened", model.basis.size)
        coefficients = (factor.solve(cross) + factor.colour(white[:, None]))[:, 0]
        square = matmul(coefficients, plan.prior.times(model.prior.coefficients()[:, None], coefficients)[:, 0])
        log_density = (plan.prior_log_det(model.prior) - factor.log_det() + jnp.sum(white**2) - square) / 2
        return self._complete(model, coefficients, design.times(coefficients[:, None])[:, 0], log_density)
