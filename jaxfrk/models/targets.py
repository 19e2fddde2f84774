"""What to predict: the process at points, or its weighted sums over regions."""

from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfrk.basis.abstract import Shortfall
from jaxfrk.linalg.arrays import AnyArray
from jaxfrk.linalg.indexing import add_at
from jaxfrk.linalg.products import matmul
from jaxfrk.models.data import Data
from jaxfrk.models.model import Model
from jaxfrk.models.sites import Sites, trend_columns

Scale = Literal["latent", "mean", "measured"]


class Points(eqx.Module):
    """Where to predict.

    Attributes:
        covariates: The design matrix of the trend, as in `Data`.
        site: For a point at a site of the data, its row of `data.coords`; larger numbers label new sites.
            Points with one label share their fine-scale variation. None if all are new and distinct.
        fine_scale_weight: The factor v at new sites; None for all ones. With zeros, and no `site`, the
            fine-scale variation counts as the instrument's and the prediction is of x'β + φ'η.
    """

    coords: Float[AnyArray, "n d"]
    covariates: Float[AnyArray, "n p"] | None = None
    site: Int[AnyArray, " n"] | None = None
    fine_scale_weight: Float[AnyArray, " n"] | None = None


class Regions(eqx.Module):
    """Weighted sums of the process: each point adds `weight` times its value to one of `count` regions.

    A site that lies in several regions is listed once for each, and must not appear twice in one.
    """

    points: Points
    region: Int[AnyArray, " n"]
    weight: Float[AnyArray, " n"]
    count: int = eqx.field(static=True)

    def sum(self, values: Float[Array, "n ..."]) -> Float[Array, "count ..."]:
        """Return the weighted sums of values at the points."""
        weighted = values * jnp.expand_dims(self.weight, tuple(range(1, values.ndim)))
        return add_at(jnp.zeros((self.count, *values.shape[1:]), weighted.dtype), self.region, weighted)


class Recipe(NamedTuple):
    """Given β, η and the point data: Y = offset + trend β + field φ'η + noise of variance `fine_scale` + `beyond`.

    Attributes:
        site: The point's site in the data, or any one if it has none.
        tied: `fine_scale` where the point is at a site of the data, and zero elsewhere.
        beyond: The variance of the field that the basis misses.
    """

    offset: Float[Array, " n"]
    trend: Float[Array, "n p"]
    field: Float[Array, " n"]
    fine_scale: Float[Array, " n"]
    site: Int[Array, " n"]
    tied: Float[Array, " n"]
    beyond: Float[Array, " n"]
    coverage: Float[Array, " n"]


def recipe_for(model: Model, data: Data, points: Points) -> Recipe:
    """Say how the process at each point depends on the coefficients."""
    shortfall = jax.vmap(model.basis.shortfall)(jnp.asarray(points.coords))
    beyond = missed_variance(model, shortfall)
    trend = jnp.zeros((len(beyond), 0), beyond.dtype) if points.covariates is None else jnp.asarray(points.covariates)
    if trend.shape != (len(beyond), len(model.beta)):
        raise ValueError(f"The points need covariates of shape {len(beyond), len(model.beta)}; got {trend.shape}.")
    zeros, ones = jnp.zeros_like(beyond), jnp.ones_like(beyond)
    fine_scale = model.noise.fine_scale * (
        ones if points.fine_scale_weight is None else jnp.asarray(points.fine_scale_weight)
    )
    if points.site is None or model.noise.log_fine_scale is None:
        return Recipe(zeros, trend, ones, fine_scale, zeros.astype(jnp.int32), zeros, beyond, shortfall.coverage)
    # At a site of the data, ξ takes its share of the residual there.
    sites = Sites(model.noise, data)
    observed, site = points.site < len(data.coords), jnp.minimum(points.site, len(data.coords) - 1)
    shared = jnp.where(observed, sites.share[site], 0)[:, None] * sites.means(trend_columns(data, 0 * model.beta))[site]
    field = jnp.where(observed, sites.field[site], 1)
    tied = jnp.where(observed, field * sites.fine_scale[site], 0)
    fine_scale = jnp.where(observed, tied, fine_scale)
    return Recipe(shared[:, -1], trend - shared[:, :-1], field, fine_scale, site, tied, beyond, shortfall.coverage)


def missed_variance(model: Any, shortfall: Shortfall) -> Float[Array, " n"]:
    """Return the variation that a resolution stands for where it has no functions."""
    variances = model.prior.variance()
    shares = _shares(model.basis.sizes, model.prior.sizes).astype(variances.dtype)
    return matmul(shortfall.variance, matmul(shares, variances))


def on_scale(model: Model, where: Points | Regions, values: Float[Array, "n ..."], scale: Scale) -> Array:
    """Sum latent values over any regions: as they are, as means, or to the latent value of a measurement."""
    total = where.sum if isinstance(where, Regions) else lambda values: values
    if (family := model.family) is None or scale == "latent":
        return total(values)
    return total(family.expectation(values)) if scale == "mean" else family.to_latent(total(family.to_mean(values)))


def labelled_noise(key: Array, labels: Int[AnyArray, " n"], variance: Float[AnyArray, " n"], count: int) -> Array:
    """Draw n × count normal values, of which those with one label are alike."""
    normal = jax.vmap(lambda label: jax.random.normal(jax.random.fold_in(key, label), (count,), variance.dtype))
    return jnp.sqrt(variance)[:, None] * normal(labels)


def _shares(basis: tuple[int, ...], prior: tuple[int, ...]) -> np.ndarray:
    """Return the fraction of each resolution of the basis that lies in each block of the prior."""
    a, b = np.cumsum((0, *basis))[:, None], np.cumsum((0, *prior))[None]
    return np.maximum(np.minimum(a[1:], b[:, 1:]) - np.maximum(a[:-1], b[:, :-1]), 0) / np.diff(a, axis=0)
