"""How the data enter each iteration: through sums formed once, or through a pass over the sites."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxfrk.engines.lattices.model import Model
from jaxfrk.engines.lattices.plan import Plan
from jaxfrk.engines.lattices.sites import Sites
from jaxfrk.engines.lattices.solving import Solution, data_sums
from jaxfrk.engines.lattices.sums import Summed, Sums, accumulate, point_design, project
from jaxfrk.linalg.arrays import matmul
from jaxfrk.models.data import Data, trend_columns
from jaxfrk.models.noise import Noise


class Squares(eqx.Module):
    """For each variance of the noise, the expected sum of squares of the `count` terms that have it."""

    total: Float[Array, " q"]
    count: Float[Array, " q"]

    def expected_log_density(self, noise: Noise) -> Float[Array, ""]:
        """Return the expectation of log p(ξ, ε), up to a constant."""
        logs = ravel_pytree(noise)[0].astype(self.total.dtype)
        return -jnp.sum(self.count * logs + self.total * jnp.exp(-logs)) / 2


class Sensitivity(NamedTuple):
    """The sums of the columns (∂D/∂θⱼ) Σ_Z⁻¹e, for the noise parameters θ."""

    cross: Float[Array, "r+m q"]
    square: Float[Array, "q q"]


class AbstractResiduals(eqx.Module):
    """The data, prepared for many evaluations with one basis."""

    @property
    @abc.abstractmethod
    def rows(self) -> Array | int:
        """The number of measurements."""

    @property
    @abc.abstractmethod
    def coords(self) -> Float[Array, "sites d"] | None:
        """The sites, if they are kept."""

    @abc.abstractmethod
    def sums(self, model: Model, plan: Plan) -> Sums:
        """Return the sums at the model's noise."""

    @abc.abstractmethod
    def expect(
        self, model: Model, plan: Plan, sums: Sums, solution: Solution, pull: Float[Array, " r"]
    ) -> tuple[Squares, Sensitivity]:
        """Return what the E-step and the information need. `pull` is Qμ, which equals S'D⁻¹(residuals)."""


class Pooled(AbstractResiduals):
    """For D = σ²_ε times known weights: no iteration touches the data."""

    unit: Sums

    @property
    def rows(self) -> Array | int:
        return self.unit.rows

    @property
    def coords(self) -> None:
        return None

    def sums(self, model: Model, plan: Plan) -> Sums:
        return self.unit.rescaled(model.noise.error)

    def expect(
        self, model: Model, plan: Plan, sums: Sums, solution: Solution, pull: Float[Array, " r"]
    ) -> tuple[Squares, Sensitivity]:
        misfit = solution.quadratic - matmul(solution.posterior.mean, pull)
        total = model.noise.error * (misfit + plan.pattern.trace(sums.gram, solution.posterior.covariance))
        q = len(jax.tree.leaves(model.noise))
        squares = Squares(jnp.full(q, total), jnp.full(q, self.rows, pull.dtype))
        return squares, Sensitivity(pull[:, None][:, :q], jnp.full((q, q), misfit))


class Reweighted(AbstractResiduals):
    """For any other noise: the weights change in every iteration."""

    data: Data

    @property
    def rows(self) -> Array | int:
        return self.data.count

    @property
    def coords(self) -> Float[Array, "sites d"]:
        return jnp.asarray(self.data.coords)

    def sums(self, model: Model, plan: Plan) -> Sums:
        return data_sums(plan, model, self.data)

    def expect(
        self, model: Model, plan: Plan, sums: Sums, solution: Solution, pull: Float[Array, " r"]
    ) -> tuple[Squares, Sensitivity]:
        data, noise, posterior = self.data, model.noise, solution.posterior
        sites, residual = Sites(noise, data), trend_columns(data, posterior.beta)[:, -1:]
        weight, field, fine_scale, means = sites.weight, sites.field, sites.fine_scale, sites.means(residual)[:, 0]
        smooth, uncertainty = point_design(model.basis, plan, data).moments(
            posterior.mean[:, None], posterior.covariance
        )
        smooth, uncertainty = (jnp.pad(x, (0, len(means) - len(x))) for x in (smooth[:, 0], uncertainty))
        areal = posterior.areal
        drawn, across, own = (0, 0, 0) if areal is None else (areal.mean, areal.across, areal.own)

        # Given the data, ξ has the mean σ²v g and the variance σ²v + (σ²v)² h.
        g = weight * (means - smooth) - field * drawn
        h = weight * (weight * uncertainty + 2 * field * across - 1) + field**2 * own
        gap = field * (means - smooth + fine_scale * drawn)
        fine = sites.at_points(fine_scale * g)
        errors = residual[: data.points, 0] - sites.at_points(means) + sites.at_points(gap)
        variances = sites.at_points(
            field * fine_scale + field**2 * (uncertainty + fine_scale * (fine_scale * own - 2 * across))
        )
        if plan.links is not None:
            error = sites.error[data.points :]
            fine = jnp.append(fine, plan.links.times((fine_scale * g)[:, None]))
            errors = jnp.append(errors, -error * solution.multipliers)
            variances = jnp.append(variances, error + error**2 * plan.links.split(solution.inverse)[1][: len(error)])

        parts = [(jnp.zeros((len(errors), 0), errors.dtype), errors[:0], errors[:0])]
        if noise.log_fine_scale is not None:
            total = noise.fine_scale * (sites.count() + jnp.sum(fine_scale * (g**2 + h)))
            parts.append((fine[:, None], total[None], jnp.full(1, sites.count(), g.dtype)))
        if noise.log_error is not None:
            source = jnp.zeros(len(errors), jnp.int32) if data.source is None else data.source
            member = (source[:, None] == jnp.arange(noise.log_error.size)[None]).astype(errors.dtype)
            member = member if data.mask is None else member * data.mask[:, None]
            total = jnp.ravel(noise.error) * matmul((errors**2 + variances) / sites.error, member)
            parts.append((errors[:, None] * member, total, member.sum(axis=0)))
        columns, totals, counts = (jnp.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
        return Squares(totals, counts), Sensitivity(*project(model.basis, plan, data, sites, columns))


def prepare(model: Model, plan: Plan, data: Data) -> AbstractResiduals:
    """Do the work on the data that the variance parameters do not affect."""
    if isinstance(data, Summed):
        if model.noise.log_fine_scale is not None or data.scaled == (model.noise.log_error is None):
            raise ValueError("To fit summed data, start from noise of the form that they were summed with.")
        return Pooled(data.unit(model))
    if model.noise.log_fine_scale is None and data.source is None and data.footprints is None:
        model.noise.error_factor(None)  # refuses several variances
        return Pooled(accumulate(model.basis, plan, data, Sites(Noise(), data), trend_columns(data, model.beta)))
    return Reweighted(data)
