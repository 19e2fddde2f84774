"""What to predict: the process at points, or its weighted sums over regions."""

from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfrk.linalg.arrays import AnyArray, add_at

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


class Prediction(NamedTuple):
    """The moments of Y. `coverage` is 1 within the reach of the basis, and falls to 0 beyond."""

    mean: Float[Array, " n"]
    variance: Float[Array, " n"]
    coverage: Float[Array, " n"]
