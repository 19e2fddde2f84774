"""Prediction and simulation from a dynamic model. A point's last coordinate is the number of its period."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfrk.engines.kalman.filtering import Factor, Filtered, forward
from jaxfrk.engines.kalman.statespace import AbstractStateSpace, Series
from jaxfrk.engines.lattices.design import scan_rows
from jaxfrk.linalg.arrays import einsum, matmul
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.decompositions import inverse_cholesky
from jaxfrk.models.draws import labelled_noise
from jaxfrk.models.targets import Moments, Points, Regions, points_of


class Smoothed(NamedTuple):
    """Each period's η is `loadings` times (ε, 1), for standard normal ε that drive θ, plus noise of `covariance`."""

    filtered: Filtered
    factor: Factor
    loadings: Float[Array, "T+1 r c"]
    covariance: Float[Array, "T+1 r r"]


@program()
def kalman_smoother(model: AbstractStateSpace, series: Series, past: Filtered | None = None) -> Smoothed:
    """Condition every period of a series, and the one after it, on all the data. `past` is as in `kalman_filter`."""
    filtered, factor, _ = forward(model, series, None if past is None else past.state)
    moments = factor.smooth(factor.mixing, lambda _, mean, covariance, *__: (None, (mean, covariance)), None)[1]
    return Smoothed(filtered, factor, *moments)


@program()
def predict_smoothed(model: AbstractStateSpace, smoothed: Smoothed, where: Points | Regions) -> Moments:
    """Return the moments of the process. They are NaN for a period that was not smoothed."""
    points, factor = points_of(where), smoothed.factor
    period, fixed, offset, own, coverage = _at(model, smoothed, points)
    q = fixed.shape[1] - len(model.beta)  # the ε that drive the lasting field; the others drive β
    root = inverse_cholesky(smoothed.filtered.beta_covariance)
    into_beta = matmul(factor.root[q:, q:], matmul(root.T, root))  # from loadings on those others to loadings on β

    if isinstance(where, Regions):
        weights, fixed = _weights(model, factor, where, period), where.sum(fixed)
        white, loading = factor.inner(weights, fixed.T)
        mean = where.sum(offset) - matmul(fixed, factor.mixing[:-1, -1])
        mean += einsum("trk,tr->k", weights, smoothed.loadings[:, :, -1])
        variance = jnp.sum(white**2, axis=(0, 1)) + jnp.sum(loading[:q] ** 2, axis=0)
        variance += where.sum(jnp.multiply(own, where.weight))
        return Moments(mean, variance, matmul(loading[q:].T, into_beta), where.share_covered(coverage))

    def visit(_: None, index: Array, value: Array, period: Array) -> tuple[None, tuple[Array, Array]]:
        among = smoothed.covariance[period[:, None, None], index[:, :, None], index[:, None]]
        loading = jnp.sum(value[:, :, None] * smoothed.loadings[period[:, None], index], axis=1)
        return None, (loading, jnp.sum(value[:, :, None] * among * value[:, None], axis=(1, 2)))

    cost = model.basis.width * (model.basis.width + len(factor.mixing))
    loading, variance = scan_rows(model.basis, points.coords[:, :-1], visit, None, period, cost=cost)[1]
    loading -= matmul(fixed, factor.mixing[:-1])
    variance += own + jnp.sum(loading[:, :q] ** 2, axis=1)
    return Moments(offset + loading[:, -1], variance, matmul(loading[:, q:-1], into_beta), coverage)


@program("draws")
def draw_smoothed(
    model: AbstractStateSpace, smoothed: Smoothed, where: Points | Regions, key: Array, draws: int
) -> Array:
    """Draw the process jointly, as draws × n, by sampling backwards through the periods."""
    points, factor = points_of(where), smoothed.factor
    keys = jax.random.split(key, 3)
    period, fixed, offset, own, _ = _at(model, smoothed, points)
    normal = jax.random.normal(keys[0], (len(factor.mixing), draws), offset.dtype).at[-1].set(1)
    columns = matmul(factor.mixing, normal)
    eta = factor.backward(columns, jax.random.normal(keys[1], (*factor.inverse.shape[:2], draws), offset.dtype))

    def visit(_: None, index: Array, value: Array, period: Array) -> tuple[None, Array]:
        return None, jnp.sum(value[:, :, None] * eta[period[:, None], index], axis=1)

    values = scan_rows(model.basis, points.coords[:, :-1], visit, None, period, cost=model.basis.width * draws)[1]
    labels = jnp.arange(len(period)) if points.site is None else points.site
    values += offset[:, None] - matmul(fixed, columns[:-1]) + labelled_noise(keys[2], labels, own, draws)
    return (where.sum(values) if isinstance(where, Regions) else values).T


def _at(model: AbstractStateSpace, smoothed: Smoothed, points: Points) -> tuple[Array, ...]:
    """Return each point's period, its (ψ, x), its trend at the filter's centre, its own variance, and its coverage."""
    period, lasting = jnp.round(points.coords[:, -1]).astype(jnp.int32), model.design(points.coords)[1]
    covariates = lasting[:, :0] if points.covariates is None else points.covariates
    offset = matmul(covariates, smoothed.filtered.state.centre)
    offset = jnp.where((period < 0) | (period >= len(smoothed.loadings)), jnp.nan, offset)
    missed, coverage = model.unreached(points.coords)
    fine_scale = model.noise.fine_scale * (1 if points.fine_scale_weight is None else points.fine_scale_weight)
    return period, jnp.column_stack([lasting, covariates]), offset, missed + fine_scale, coverage


def _weights(model: AbstractStateSpace, factor: Factor, regions: Regions, period: Array) -> Float[Array, "T+1 r count"]:
    index, value = jax.vmap(model.basis)(jnp.asarray(regions.points.coords)[:, :-1])
    zeros = jnp.zeros((*factor.inverse.shape[:2], regions.count), value.dtype)
    return zeros.at[period[:, None], index, regions.region[:, None]].add(value * regions.weight[:, None])
