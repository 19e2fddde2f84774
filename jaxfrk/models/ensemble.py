"""A posterior that is held as draws, and prediction from it."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfrk.linalg.arrays import AnyArray
from jaxfrk.linalg.indexing import take
from jaxfrk.linalg.products import matmul
from jaxfrk.linalg.static import replaced
from jaxfrk.models.bumps import Bumps
from jaxfrk.models.model import Model
from jaxfrk.models.simulation import DRAWS_AT_ONCE
from jaxfrk.models.targets import Points, Regions, Scale, labelled_noise, missed_variance, on_scale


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


@functools.partial(jax.jit, static_argnames="scale")
def predict_each(
    model: Model, ensemble: Ensemble, where: Points | Regions, key: Array, scale: Scale = "latent"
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
            own, where, values + (0 if points.covariates is None else matmul(points.covariates, own.beta)), scale
        )

    count = len(ensemble.field)
    return jax.lax.map(one, (ensemble, jax.random.split(key, count)), batch_size=min(count, DRAWS_AT_ONCE))
