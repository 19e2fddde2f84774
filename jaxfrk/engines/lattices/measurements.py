"""Measurements that are not Gaussian, as a function of the field at the sites.

An entry is a point, or one site of one footprint. A footprint averages its entries on the scale of the mean, and the
link of that average is its own latent value. So every row has one latent value t, and a log-density ℓ(t).
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfrk.engines.lattices.links import Links
from jaxfrk.engines.lattices.stand_in import StandIn, stand_in
from jaxfrk.families.abstract import Family
from jaxfrk.linalg.arrays import AnyArray, add_at, matmul, take
from jaxfrk.models.abstract import AbstractModel
from jaxfrk.models.data import Data
from jaxfrk.models.trend_prior import trend_metric


class Measurements(eqx.Module):
    """The data under a model's family, trend and fine-scale variance.

    Attributes:
        scale: The standard deviation of ξ at each site.
        offset: That of each entry, if there are any.
    """

    family: Family
    links: Links | None
    response: Float[Array, " n"]
    size: Float[Array, " n"]
    site: Int[Array, " entries"]
    covariates: Float[Array, "entries p"]
    beta: Float[Array, " p"]
    scale: Float[Array, " sites"]
    mask: Bool[AnyArray, " n"] | None
    censored: Int[Array, " n"] | None
    offset: Float[Array, " entries"] | None
    points: int = eqx.field(static=True)

    def __init__(self, model: AbstractModel, data: Data, links: Links | None):
        if model.family is None or model.noise.log_error is not None or data.std is not None:
            raise ValueError("A family describes the error itself. Give the noise no `error`, and the data no `std`.")
        dtype, n = jnp.result_type(data.coords, model.beta), len(data.response)
        self.family, self.links, self.beta, self.points = model.family, links, model.beta, data.points
        self.response, self.mask = jnp.asarray(data.response, dtype), data.mask
        self.censored = None if data.censored is None else jnp.asarray(data.censored)
        self.size = jnp.ones(n, dtype) if data.size is None else jnp.asarray(data.size, dtype)
        self.site = jnp.arange(data.points, dtype=jnp.int32) if data.site is None else jnp.asarray(data.site, jnp.int32)
        self.covariates = jnp.zeros((n, 0), dtype) if data.covariates is None else jnp.asarray(data.covariates)
        if self.covariates.shape[1] != len(model.beta):
            raise ValueError(f"The data has {self.covariates.shape[1]} covariates, but beta has {len(model.beta)}.")
        self.offset = None if data.offset is None else jnp.asarray(data.offset, dtype)
        if links is not None:
            if self.offset is not None:
                self.offset = jnp.concatenate([self.offset[: data.points], self.offset[data.points + links.row]])
            areal = data.footprint_covariates
            areal = self.covariates[data.points + links.row] if areal is None else areal
            self.site = jnp.concatenate([self.site, links.site])
            self.covariates = jnp.concatenate([self.covariates[: data.points], areal])
        weight = jnp.ones(len(data.coords), dtype) if data.fine_scale_weight is None else data.fine_scale_weight
        log_variance = model.noise.log_fine_scale
        self.scale = jnp.sqrt(weight) * (0 if log_variance is None else jnp.exp(log_variance / 2))

    def entries(self, field: Float[Array, " sites"]) -> Float[Array, " entries"]:
        """Add the trend and any offset to φ'η + ξ."""
        return self.with_offset(matmul(self.covariates, self.beta) + take(field, self.site))

    def with_offset(self, entries: Float[Array, " entries"], sign: int = 1) -> Float[Array, " entries"]:
        """Add any offset, or with a `sign` of −1 take it away."""
        return entries if self.offset is None else entries + sign * self.offset

    def rows(self, entries: Float[Array, " entries"]) -> Float[Array, " n"]:
        """Return each row's latent value."""
        if self.links is None:
            return entries
        means = self.average(self.family.to_mean(entries[self.points :]))
        return jnp.concatenate([entries[: self.points], self.family.to_latent(means)])

    def average(self, values: Float[Array, " nonzeros"]) -> Float[Array, " m"]:
        """Return the footprints' weighted sums of values at their entries."""
        assert self.links is not None
        zeros = jnp.zeros(self.links.overlaps.size, values.dtype)
        return add_at(zeros, self.links.row, values * jnp.asarray(self.links.weight, values.dtype))

    def log_terms(self, rows: Float[Array, " n"]) -> Float[Array, " n"]:
        """Return each ℓ(t)."""
        return self.family.log_terms(rows, self.size, self.response, self.censored)

    def log_density(self, rows: Float[Array, " n"]) -> Float[Array, ""]:
        """Return Σ ℓ(t)."""
        return jnp.sum(self.log_terms(rows), where=self.mask)

    def __call__(self, field: Float[Array, " sites"]) -> Float[Array, ""]:
        """Return the log-density of the data, given φ'η + ξ."""
        return self.log_density(self.rows(self.entries(field)))

    def derivatives(self, rows: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """Return the scores ℓ′(t) and the weights −ℓ″(t)."""
        return jax.jvp(jax.grad(self.log_density), (rows,), (-jnp.ones_like(rows),))

    def stand_in(self, rows: Float[Array, " n"], variance: Float[Array, " n"]) -> StandIn:
        """Return the Gaussian measurements that stand in for these, where the latent values have these moments."""
        return stand_in(self.family, rows, variance, self.size, self.response, self.censored, self.mask)

    def trend_metric(self) -> Float[Array, "p p"]:
        """Return the matrix that measures a change of β by that of the trend, relative to the spread of the data."""
        return trend_metric(self.family, self.response, self.size, self.covariates, self.mask)

    def weights(self, rows: Float[Array, " n"]) -> Float[Array, " n"]:
        """Return those of the curvature: the same, unless the family goes by weights of its own."""
        scores, observed = self.derivatives(rows)
        if not self.family.by_scoring:
            return observed
        censored = jnp.zeros(len(rows), jnp.int8) if self.censored is None else self.censored
        weights = self.family.scoring_weights(rows, self.size, censored, scores, observed)
        return weights if self.mask is None else jnp.where(self.mask, weights, 0)

    @property
    def whole_hessian(self) -> bool:
        """Whether the curvature is the Hessian."""
        return self.links is None and not self.family.by_scoring

    def slopes(self, entries: Float[Array, " entries"]) -> Float[Array, " nonzeros"]:
        """Return the derivatives of the footprints' latent values in their entries."""
        return jax.grad(lambda entries: jnp.sum(self.rows(entries)))(entries)[self.points :]

    def combine(self, slopes: Float[AnyArray, " nonzeros"], columns: Float[Array, "entries k"]) -> Float[Array, "n k"]:
        """Carry changes of the entries to the rows."""
        if self.links is None:
            return columns
        zeros = jnp.zeros((self.links.overlaps.size, columns.shape[1]), columns.dtype)
        areal = add_at(zeros, self.links.row, columns[self.points :] * slopes[:, None])
        return jnp.concatenate([columns[: self.points], areal])

    def scatter(self, slopes: Float[Array, " nonzeros"], columns: Float[Array, "n k"]) -> Float[Array, "sites k"]:
        """Carry gradients in the rows back to the sites."""
        if self.links is not None:
            areal = slopes[:, None] * take(columns[self.points :], self.links.row)
            columns = jnp.concatenate([columns[: self.points], areal])
        return add_at(jnp.zeros((len(self.scale), columns.shape[1]), columns.dtype), self.site, columns)
