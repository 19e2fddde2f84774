"""Point measurements reduced to one row per site.

Rows at one site share their basis functions and their fine-scale term. Their weighted mean carries all
that they say about the field, and their scatter about it depends on the measurement error alone. So
the block-diagonal covariance of repeated sites becomes a diagonal one, exactly. Footprints are then
conditioned on those means, which accounts for the fine-scale terms that they share with points.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfrk.linalg.arrays import AnyArray, add_at, einsum, take
from jaxfrk.models.data import Data
from jaxfrk.models.noise import Noise


class Sites(eqx.Module):
    """The noise at each site.

    Given β, η and the mean residual ē of a site's points, its φ'η + ξ has the mean `share` ē + `field` φ'η
    and the variance `field` × `fine_scale`.

    Attributes:
        error: The error variance of each measurement. That of a masked one is so large that rounding loses it.
        precision: The sum of 1 / `error` over each site's points; zero where it has none.
        fine_scale: σ²_ξ v.
    """

    error: Float[Array, " n"]
    precision: Float[Array, " sites"]
    fine_scale: Float[Array, " sites"]
    site: Int[AnyArray, " points"] | None
    mask: Bool[AnyArray, " n"] | None
    points: int = eqx.field(static=True)

    def __init__(self, noise: Noise, data: Data):
        dtype, count = jnp.result_type(data.response, data.coords), len(data.coords)
        squared_std = jnp.ones(len(data.response), dtype) if data.std is None else jnp.square(data.std)
        if data.mask is not None:
            squared_std = jnp.where(data.mask, squared_std, squared_std / jnp.finfo(dtype).eps ** 2)
        self.error, self.points, self.mask = noise.error_factor(data.source) * squared_std, data.points, data.mask
        self.site = data.site if self.points else jnp.zeros(0, jnp.int32)
        self.precision = 1 / self.error[: self.points]
        if self.site is not None:
            self.precision = add_at(jnp.zeros(count, self.error.dtype), self.site, self.precision)
        weight = jnp.ones(count, dtype) if data.fine_scale_weight is None else jnp.asarray(data.fine_scale_weight)
        self.fine_scale = noise.fine_scale * weight

    @property
    def field(self) -> Float[Array, " sites"]:
        """1 − `share`."""
        return 1 / (1 + self.fine_scale * self.precision)

    @property
    def weight(self) -> Float[Array, " sites"]:
        """The precision of ē about the smooth field."""
        return self.precision * self.field

    @property
    def share(self) -> Float[Array, " sites"]:
        """How much of the residual about the smooth field ξ takes."""
        return self.fine_scale * self.weight

    def log_det(self) -> Float[Array, ""]:
        """Return log|D| for the points."""
        errors = jnp.sum(jnp.log(self.error[: self.points]), where=self.mask)
        return errors + jnp.sum(jnp.log1p(self.fine_scale * self.precision))

    def count(self) -> Int[Array, ""] | int:
        """Return the number of sites, without those that only pad."""
        if self.mask is None:
            return len(self.precision)
        used = self.mask if self.site is None else jnp.zeros(len(self.precision), bool).at[self.site].max(self.mask)
        return jnp.sum(used, dtype=jnp.int32)

    def at_points(self, values: Float[Array, "sites ..."]) -> Float[Array, "points ..."]:
        """Return the value at each point's site."""
        return values if self.site is None else take(values, self.site)

    def means(self, columns: Float[Array, "n k"]) -> Float[Array, "sites k"]:
        """Average columns over each site's points."""
        if self.site is None:
            return columns
        weight = 1 / (self.error[: self.points] * self.at_points(self.precision))
        zeros = jnp.zeros((len(self.precision), columns.shape[1]), columns.dtype)
        return add_at(zeros, self.site, columns[: self.points] * weight[:, None])

    def square(self, columns: Float[Array, "n k"], means: Float[Array, "sites k"]) -> Float[Array, "k k"]:
        """Return V'D⁻¹V over the points, for columns V."""
        square = einsum("na,nb->ab", means * self.weight[:, None], means)
        if self.site is None:
            return square
        deviations = columns[: self.points] - self.at_points(means)
        return square + einsum("na,nb->ab", deviations / self.error[: self.points, None], deviations)
