"""Gaussian bumps that differ from region to region, in number, place and width."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfrk.geometry.partition import Partition
from jaxfrk.linalg.arrays import AnyArray, like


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
