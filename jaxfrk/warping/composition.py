"""Several warps, one after another."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jaxtyping import Array, Float

from jaxfrk.linalg.arrays import like
from jaxfrk.warping.abstract import AbstractWarp
from jaxfrk.warping.axial import Axial

OVERSHOOT = 0.04  # about how far the result may reach beyond the unit box
_PROBES = {1: 2, 2: 29, 3: 7}  # along an edge
_SHARPNESS = 40.0  # per standard deviation


class Composition(AbstractWarp):
    """Applies each layer in turn, and rescales every axis of its output to the unit box.

    The extent is a soft maximum over points on the boundary, since a hard one has no derivative at the identity.
    """

    layers: tuple[AbstractWarp, ...]

    def __init__(self, layers: Sequence[AbstractWarp]):
        self.layers = tuple(layers)
        if not self.layers or not all(isinstance(layer, AbstractWarp) for layer in self.layers):
            raise ValueError("Compose one or more layers from `jaxfrk.warping`.")

    def __call__(
        self, point: Float[Array, " d"], boxes: Float[Array, "layers 2 d"] | None = None
    ) -> Float[Array, " d"]:
        """Move one point. `boxes` replaces the result of that method."""
        for layer, (lower, sides) in zip(self.layers, self.boxes(point) if boxes is None else boxes, strict=True):
            point = (layer(point) - lower) / sides
        return point

    def boxes(self, point: Float[Array, " d"]) -> Float[Array, "layers 2 d"]:
        """Return the lower corner and the sides of each layer's output, for points of this shape and type."""
        boundary, reach = _boundary(len(point))
        probes, found = like(boundary, point), []
        for layer in self.layers:
            probes, box = jax.vmap(layer)(probes), like(np.outer([0, 1], np.ones(len(point))), point)
            if not isinstance(layer, Axial):
                middle, scale = probes.mean(axis=0), probes.std(axis=0) / _SHARPNESS
                scores = (probes - middle[None]) / scale[None]
                below, above = (scale * (logsumexp(sign * scores, axis=0) - reach) for sign in (-1, 1))
                box = jnp.stack([middle - below, below + above])
                probes = (probes - box[:1]) / box[1:]
            found.append(box)
        return jnp.stack(found)


@functools.cache
def _boundary(axes: int) -> tuple[np.ndarray, float]:
    """Return points on the boundary of the unit box, and by how much their soft maximum exceeds the hard one."""
    count = _PROBES.get(axes, 3)
    grid = np.indices([count] * axes).reshape(axes, -1).T / (count - 1)
    probes = grid[np.isin(grid, (0, 1)).any(axis=1)]
    return probes, float(np.log(np.exp(_SHARPNESS * (probes[:, 0] - 1) / probes[:, 0].std()).sum()))
