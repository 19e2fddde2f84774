"""How a warp's parameters stretch the space around the sites, which stands in for their Fisher information.

Stretching by the factor e^t around a site multiplies the variance of the field's increments there by e^(2νt). That
gives t the information 2ν² for each degree of freedom that the field has at the site.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.linalg.arrays import like
from jaxfrk.linalg.decompositions import inverse_cholesky
from jaxfrk.linalg.products import einsum, matmul
from jaxfrk.warping import Composition

INFORMATION = 6.0  # 2ν², for a smooth field; a rough one then takes shorter steps than it could
_SHEAR = 1.4  # the weight of a change of shape, beside one of size
_DRIFT = 2.0  # that of a displacement, which keeps a rotation from being free


def strain_slopes(
    rebuild: Callable[[Array], Composition], w: Float[Array, " k"], points: Float[Array, "m d"], size: float, key: Array
) -> Float[Array, "m k"]:
    """Differentiate a random measure of the strain of a simplex of this size, at each point of the unit box."""
    d = points.shape[1]
    corners = like(size * (np.eye(d + 1, d, -1) - 1 / (d + 1)), points)

    def strain(w: Array, boxes: Array, point: Array, normal: Array) -> Array:
        moved = jax.vmap(rebuild(w), (0, None))(jnp.clip(point, size / 2, 1 - size)[None] + corners, boxes)
        edges = moved[1:] - moved[:1]
        fixed = jax.lax.stop_gradient(edges)
        root = inverse_cholesky(matmul(fixed, fixed.T))
        gradient = einsum("ia,ji,jk,kb->ab", fixed, root, root, edges)  # the identity, and its derivative the strain
        direction = normal[0] / jnp.linalg.norm(normal[0])
        size_change, along = jnp.trace(gradient) / d, matmul(direction, matmul(gradient, direction))
        return size_change + _SHEAR * (along - size_change) + _DRIFT * matmul(normal[1], moved.mean(axis=0))

    def boxes(w: Array) -> Array:
        return rebuild(w).boxes(points[0])

    normals = jax.random.normal(key, (len(points), 2, d), w.dtype)
    direct, by_boxes = jax.vmap(jax.grad(strain, (0, 1)), (None, None, 0, 0))(w, boxes(w), points, normals)
    return direct + einsum("mlcd,lcdk->mk", by_boxes, jax.jacrev(boxes)(w))
