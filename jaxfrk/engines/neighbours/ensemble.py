"""Prediction from a sampler's draws of a model with neighbours, and each measurement's density under them.

A draw holds the parameters and the coefficients, and with a family the field at the sites too. What remains of the
field at a new point is Gaussian, and is kriged. The searches for sites are made once, for all the draws.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri

from jaxfrk.engines.lattices.ensemble import Ensemble
from jaxfrk.engines.neighbours.chain import coloured, earlier_points, regressed_errors
from jaxfrk.engines.neighbours.conditioned import CHAINED_POINTS, CHAINED_SITES, ByNeighbours
from jaxfrk.engines.neighbours.covariance import Covariance
from jaxfrk.engines.neighbours.kriging import KrigingPlan
from jaxfrk.engines.neighbours.sites import design
from jaxfrk.families.abstract import Family
from jaxfrk.families.tilted import Observations
from jaxfrk.kernels.parameters import FlatKernel
from jaxfrk.linalg.arrays import generator, resized
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.stacks import picked
from jaxfrk.linalg.static import replaced
from jaxfrk.models.draws import on_scale
from jaxfrk.models.targets import Points, Regions, Scale, points_of

_BATCH = 32  # draws


def members_of(model: Any, ensemble: Ensemble) -> Iterator[tuple[Any, Ensemble]]:
    """Yield each draw as a model, and as it is. The model keeps its own β, from which residuals have been taken."""
    flat = FlatKernel.of(model.kernel)
    for number in range(len(ensemble.field)):
        parts = (member := picked(ensemble, number)).parts
        kernel = replaced(flat, values=parts["kernel"]).kernel()
        yield replaced(model, **parts | {"kernel": kernel, "beta": model.beta}), member


def predict_members(
    given: ByNeighbours, ensemble: Ensemble, where: Points | Regions, key: Array, each: int, scale: Scale, jointly: bool
) -> Float[np.ndarray, "members*each n"]:
    """Draw the process `each` times for every member in turn.

    Unless the draws are to hold `jointly`, all the points share evenly spread normal values, which suit quantiles.
    """
    model, sites, search, points = given.model, given.sites, given.search, points_of(where)
    new, missed, count = given.new_rows(points), given.missed(points)[:, None], len(ensemble.field)
    columns = design(model.basis, points.coords, points.design(len(model.beta)), np)
    rows = sites.rows if model.family is None else sites.rows._replace(error=0 * sites.rows.error)
    shared = given.covariance, rows, sites.columns[:, :1]
    plan = KrigingPlan.of(search, new, model.around, sites.count, model.tile > 1, shared)
    rng = generator(int(jax.random.key_data(key)[-1]))
    if jointly:
        targets = search.mapped(new.points)
        near = search.around(targets, CHAINED_SITES, sites.count)
        chain = earlier_points(targets, CHAINED_POINTS, where.group if isinstance(where, Regions) else None)
    else:
        halves = rng.permutation(ndtri((np.arange(pairs := count * -(-each // 2)) + 0.5) / (2 * pairs))).reshape(
            count, -1
        )
        normal = rng.choice([-1, 1], (count, 1)) * np.column_stack([halves, -halves])[:, :each]

    found = []
    for number, (own, member) in enumerate(members_of(model, ensemble)):
        covariance = Covariance.of(own.kernel, own.noise, sites.columns.dtype)
        coefficients = resized(np.append(member.coefficients, member.parts["beta"]), columns.shape[1])
        kriged = plan.kriged(covariance, rows, _at_sites(given, member)[:, None])
        values = (columns @ coefficients)[:, None] + kriged.columns
        if jointly:
            white = rng.normal(size=(2, len(values), each))
            values = values + coloured(regressed_errors(covariance, rows, near, new, *chain), white[0])
            values = np.asarray(values) + np.sqrt(missed) * white[1]
        else:
            values = values + np.sqrt(kriged.variance[:, None] + missed) * normal[number][None]
        found.append(np.asarray(_on_scale(own.family, where, values, scale)).T)
    return np.concatenate(found)


def member_log_densities(conditioned: Any, ensemble: Ensemble) -> Float[np.ndarray, "members n"]:
    """Return the log-density of each measurement given the field, or if it is Gaussian given all the other rows."""
    if conditioned.model.family is None:
        found = (conditioned.with_model(own, True).left_out() for own, _ in members_of(conditioned.model, ensemble))
        mean, variance = np.stack([(each.mean, each.variance + each.error) for each in found], axis=1)
        return -(np.log(2 * np.pi * variance) + (conditioned.data.response[None] - mean) ** 2 / variance) / 2
    sites, beta = conditioned.unmeasured.sites, ensemble.parts["beta"] - conditioned.model.beta[None]
    moves = resized(np.column_stack([ensemble.coefficients, beta]), sites.measured.shape[1] - 1)
    latent = conditioned.trend[None] + moves @ sites.measured[:, :-1].T + ensemble.field[:, sites.rank]
    return np.asarray(_log_terms(ensemble.parts["family"], conditioned.rows, latent))


def log_terms(family: Family, rows: Observations, latent: Float[Array, " n"]) -> Float[Array, " n"]:
    """Return the log-density of each measurement."""
    response, size, censored, error = jax.tree.map(jnp.asarray, rows)
    return family.with_error(error).log_terms(latent, size, response, censored)


def _at_sites(given: ByNeighbours, member: Ensemble) -> np.ndarray:
    """Return the field at the sites, or for Gaussian data what they measure of it."""
    columns = np.asarray(given.sites.columns)
    if given.model.family is not None:
        return resized(member.field, len(columns))
    moves = np.append(member.coefficients, member.parts["beta"] - given.model.beta)
    return columns[:, -1] - columns[:, : len(moves)] @ moves


_on_scale = program("scale", light=True)(on_scale)


@program()
def _log_terms(families: Family, rows: Observations, latent: Array) -> Array:
    return jax.lax.map(lambda own: log_terms(own[0], rows, own[1]), (families, latent), batch_size=_BATCH)
