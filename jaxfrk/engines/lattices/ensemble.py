"""A posterior that is held as draws: prediction from it, and each measurement's density under it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm
from jaxtyping import Array, Float, Int

from jaxfrk.engines.lattices.design import Design
from jaxfrk.engines.lattices.measurements import Measurements
from jaxfrk.engines.lattices.plan import Plan
from jaxfrk.engines.lattices.sites import Sites
from jaxfrk.geometry.partition import Partition
from jaxfrk.linalg.arrays import AnyArray, add_at, like, matmul, take
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.quadrature import normal_nodes
from jaxfrk.linalg.static import replaced
from jaxfrk.models.abstract import AbstractModel
from jaxfrk.models.data import Data, trend_columns
from jaxfrk.models.draws import DRAWS_AT_ONCE, labelled_noise, on_scale
from jaxfrk.models.shortfall import missed_variance
from jaxfrk.models.targets import Points, Regions, Scale

_NODES = 25


class Bumps(eqx.Module):
    """Σ δ exp(−ε‖s − u‖²), over the knots u of the region that holds s.

    Attributes:
        knots: Each one's place among its region's candidates.
        weights: δ, which is zero in the slots that hold no knot.
        sharpness: ε.
    """

    partition: Partition = eqx.field(static=True)
    knots: Int[AnyArray, "regions slots"]
    weights: Float[AnyArray, "regions slots"]
    sharpness: Float[AnyArray, " regions"]

    def __call__(self, point: Float[Array, " d"], region: Int[Array, ""]) -> Float[Array, ""]:
        knots, weights, sharpness = (jnp.asarray(x)[region] for x in (self.knots, self.weights, self.sharpness))
        centres = like(self.partition.candidates, point)[region, knots]
        return jnp.sum(weights * bump_values(point[None], centres, sharpness)[:, 0])


def bump_values(points: Float[Array, "n d"], centres: Float[Array, "m d"], sharpness: Array) -> Float[Array, "m n"]:
    """Evaluate each bump at each point."""
    squares = sum((centres[:, None, axis] - points[None, :, axis]) ** 2 for axis in range(points.shape[1]))
    return jnp.exp(-sharpness * squares)


class Ensemble(eqx.Module):
    """Joint draws, along the first axis of every leaf.

    Attributes:
        parts: The model's `prior`, `noise`, `family` and `beta`.
        field: φ'η + ξ at the sites of the data, or at none.
        bumps: The local functions of an adaptive basis.
    """

    parts: dict[str, Any]
    coefficients: Float[AnyArray, "draws r"]
    field: Float[AnyArray, "draws sites"]
    bumps: Bumps | None = None


@program("scale")
def predict_each(
    model: AbstractModel, ensemble: Ensemble, where: Points | Regions, key: Array, scale: Scale = "latent"
) -> Float[Array, "draws n"]:
    """Draw the process once for each member. The model supplies the basis."""
    points, sites = where.points if isinstance(where, Regions) else where, ensemble.field.shape[1]
    index, value = jax.vmap(model.basis)(jnp.asarray(points.coords))
    shortfall = jax.vmap(model.basis.shortfall)(jnp.asarray(points.coords))
    labels = sites + jnp.arange(len(index)) if points.site is None else jnp.asarray(points.site)
    regions: Any = ensemble.bumps and jax.vmap(ensemble.bumps.partition.locate)(jnp.asarray(points.coords))

    def one(inputs: tuple[Ensemble, Array]) -> Array:
        member, key = inputs
        own = replaced(model, **member.parts)
        fine_scale = own.noise.fine_scale * (1 if points.fine_scale_weight is None else points.fine_scale_weight)
        values = jnp.sum(take(jnp.asarray(member.coefficients), index) * value, axis=1)
        values += labelled_noise(key, labels, fine_scale + missed_variance(own, shortfall), 1)[:, 0]
        if member.bumps is not None:
            values += jax.vmap(member.bumps)(jnp.asarray(points.coords), regions)
        if sites:
            values = jnp.where(labels < sites, member.field[jnp.minimum(labels, sites - 1)], values)
        return on_scale(
            own.family, where, values + (0 if points.covariates is None else matmul(points.covariates, own.beta)), scale
        )

    count = len(ensemble.field)
    return jax.lax.map(one, (ensemble, jax.random.split(key, count)), batch_size=min(count, DRAWS_AT_ONCE))


@program()
def row_log_densities(
    plan: Plan, model: AbstractModel, data: Data, gaussian: Data, ensemble: Ensemble
) -> Float[Array, "draws n"]:
    """Evaluate the draws. `gaussian` is the data, or for a family the working data.

    A ξ that one measurement has to itself is integrated out, since leaving that row out would change it altogether.
    """
    coords, points = jnp.asarray(data.coords), data.points
    site = jnp.arange(points) if data.site is None else jnp.asarray(data.site)
    used = site if plan.links is None else jnp.concatenate([site, plan.links.site])
    alone = jnp.bincount(used, length=len(coords)) == 1

    def one(member: Ensemble) -> Array:
        own = replaced(model, **member.parts)
        smooth = Design(model.basis, plan.pattern, coords).times(jnp.asarray(member.coefficients)[:, None])[:, 0]
        if member.bumps is not None:
            smooth += jax.vmap(member.bumps)(coords, jax.vmap(member.bumps.partition.locate)(coords))
        shared = smooth if member.field.size == 0 else jnp.asarray(member.field)
        own_fine = (alone | (member.field.size == 0)).at[data.point_sites :].set(False)
        sites = Sites(own.noise, gaussian)
        if own.family is None:
            field, residual = jnp.where(own_fine, smooth, shared), trend_columns(data, own.beta)[:, -1]
            fitted, variance = (
                field[site],
                jnp.asarray(sites.error).at[:points].add((own_fine * sites.fine_scale)[site]),
            )
            if (links := plan.links) is not None:
                zeros = jnp.zeros(len(residual) - points, field.dtype)
                fitted = jnp.concatenate([fitted, add_at(zeros, links.row, shared[links.site] * links.weight)])
            return norm.logpdf(residual, fitted, jnp.sqrt(variance))
        measured = Measurements(own, data, plan.links)

        def given(field: Array) -> Array:
            return measured.log_terms(measured.rows(measured.entries(field)))

        if own.noise.log_fine_scale is None:
            return given(shared)
        # The nodes lie where the working data put ξ, in units of its prior standard deviation.
        residual = sites.means(trend_columns(gaussian, own.beta)[:, -1:])[:, 0] - smooth
        nodes, weights = normal_nodes(_NODES, smooth)
        fine = (measured.scale * sites.weight * residual)[None] + jnp.sqrt(sites.field)[None] * nodes
        ratios = jnp.log(weights)[:, None] + (nodes**2 - fine**2 + jnp.log(sites.field)[None]) / 2
        integrated = logsumexp(
            jax.vmap(given)(smooth[None] + measured.scale[None] * fine)[:, :points] + ratios[:, site], 0
        )
        direct = given(shared)
        return direct.at[:points].set(jnp.where(own_fine[site], integrated, direct[:points]))

    return jax.lax.map(one, ensemble)
