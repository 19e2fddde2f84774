"""Measurements reduced to one row per site.

Rows at one site share their basis functions and their fine-scale term. Their weighted mean carries all
that they say about the field, and their scatter about it depends on the measurement error alone. So
the block-diagonal covariance of repeated sites becomes a diagonal one, exactly.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfrk.linalg.arrays import AnyArray
from jaxfrk.linalg.indexing import add_at, take
from jaxfrk.linalg.products import einsum
from jaxfrk.models.data import Data


class Sites(eqx.Module):
    """The columns [X, Z − Xβ], averaged within each site.

    Attributes:
        squared_std: The error variance of each site's mean, in units of σ²_ε.
        scatter: The weighted sums of squares and products about the site means.
        log_det: The scatter's part of log|D|, at σ²_ε = 1.
        rows: The number of measurements.
    """

    coords: Float[AnyArray, "sites d"]
    columns: Float[Array, "sites p+1"]
    squared_std: Float[Array, " sites"]
    scatter: Float[Array, "p+1 p+1"]
    log_det: Float[Array, ""]
    rows: int = eqx.field(static=True)

    @property
    def repeats(self) -> int:
        """The number of measurements beyond the first at each site."""
        return self.rows - self.coords.shape[0]


def collapse(data: Data, beta: Float[Array, " p"]) -> Sites:
    """Reduce the data to sites. Subtracting a good trend Xβ first keeps later sums from cancelling."""
    rows, dtype = len(data.response), jnp.result_type(data.response, beta)
    covariates = jnp.zeros((rows, 0), dtype) if data.covariates is None else data.covariates
    if covariates.shape[1] != len(beta):
        raise ValueError(f"The data has {covariates.shape[1]} covariates, but the model's beta has {len(beta)} values.")
    columns = jnp.column_stack([covariates, data.response - einsum("np,p->n", covariates, beta)])
    squared_std = jnp.ones(rows, dtype) if data.std is None else jnp.square(data.std)
    if data.site is None:
        scatter = jnp.zeros((columns.shape[1],) * 2, dtype)
        return Sites(data.coords, columns, squared_std, scatter, jnp.zeros((), dtype), rows)
    count, weight = len(data.coords), 1 / squared_std
    total = add_at(jnp.zeros(count, dtype), data.site, weight)
    means = add_at(jnp.zeros((count, columns.shape[1]), dtype), data.site, columns * weight[:, None]) / total[:, None]
    deviations = columns - take(means, data.site)
    scatter = einsum("na,n,nb->ab", deviations, weight, deviations)
    return Sites(data.coords, means, 1 / total, scatter, jnp.sum(jnp.log(total)) - jnp.sum(jnp.log(weight)), rows)
