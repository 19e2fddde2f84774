"""The log-density of each measurement under each draw of a posterior, for importance sampling that leaves one out."""

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from jaxfrk.linalg.indexing import add_at
from jaxfrk.linalg.quadrature import normal_nodes
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data
from jaxfrk.models.design import Design
from jaxfrk.models.ensemble import Ensemble
from jaxfrk.models.measurements import Measurements
from jaxfrk.models.model import Model
from jaxfrk.models.plan import Plan
from jaxfrk.models.sites import Sites, trend_columns

_NODES = 25


@jax.jit
def row_log_densities(
    plan: Plan, model: Model, data: Data, gaussian: Data, ensemble: Ensemble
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
            return measured.family.given(measured.rows(measured.entries(field)), measured.size).log_prob(
                measured.response
            )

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
