"""What makes a kernel differ from place to place: a warp of the map, and factors on its variance and range.

They are worked out once for each point, and the kernel then compares the results in pairs.
"""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, Float

from jaxfrk.linalg.arrays import AnyArray, einsum, like
from jaxfrk.linalg.loops import Loop
from jaxfrk.linalg.static import replaced
from jaxfrk.warping import Composition

_AT_ONCE = 512  # points, on a CPU


class Factor(eqx.Module):
    """The log of a factor on the standard deviation or the range: a weighted sum of covariates and of long cosines.

    Attributes:
        weights: Those of the covariates, and then of the cosines. Only these are estimated.
        maps: Each covariate on an even grid over the unit box.
        orders: How many half waves each cosine has along each axis.
        amplitudes: Those of the cosines.
        quantity: `"variance"` or `"range"`.
        names: Those of the covariates.
    """

    weights: Float[AnyArray, " covariates+cosines"]
    maps: Float[AnyArray, "covariates *grid"]
    orders: Float[AnyArray, "cosines d"]
    amplitudes: Float[AnyArray, " cosines"]
    quantity: str = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, point: Float[Array, " d"]) -> Float[Array, ""]:
        """Evaluate it at a point of the unit box."""
        maps, orders, amplitudes = jax.lax.stop_gradient((self.maps, self.orders, self.amplitudes))
        places = list(point * like(np.subtract(maps.shape[1:], 1), point))
        covariates = jax.vmap(lambda values: map_coordinates(values, places, 1, "nearest"))(maps)
        cosines = amplitudes * jnp.prod(jnp.cos(np.pi * orders * point[None]), axis=1)
        return jnp.sum(self.weights * jnp.concatenate([covariates, cosines]))


class Deformation(eqx.Module):
    """Moves the first axes of each point by any `warp` of a box, and appends the value of each of the `factors`.

    Beyond the box the warp continues along its tangent, and the factors keep their values at its edge.

    Attributes:
        lower: With `sides`, the box. They are not estimated.
    """

    warp: Composition | None
    factors: tuple[Factor, ...]
    lower: Float[AnyArray, " d"]
    sides: Float[AnyArray, " d"]

    def __call__(self, points: Float[AnyArray, "n axes"]) -> Any:
        """Return the points that a kernel sees."""
        return _deformed((self,), points, _AT_ONCE)[1]

    def with_slopes(self, points: Float[AnyArray, "n axes"]) -> tuple[Any, Any]:
        """Deform points that lie in the box, and differentiate the axes that it `changes` in its `parameters`."""
        return _with_slopes((self,), points, _AT_ONCE // 4)[1]

    @property
    def upper(self) -> Any:
        """The far corner of the box."""
        return self.lower + self.sides

    def changes(self, axes: int) -> tuple[int, ...]:
        """Return the axes of its results that depend on its parameters, for points with this many."""
        return (*range(len(self.lower) * (self.warp is not None)), *range(axes, axes + len(self.factors)))

    @property
    def parameters(self) -> tuple[Any, list[Any]]:
        """The leaves that are estimated: the warp, and the weights of each factor."""
        return self.warp, [each.weights for each in self.factors]

    def with_parameters(self, parameters: tuple[Any, list[Any]]) -> Self:
        """Return a copy with other values of those."""
        factors = (replaced(each, weights=own) for each, own in zip(self.factors, parameters[1], strict=True))
        return replaced(self, warp=parameters[0], factors=tuple(factors))

    def in_unit_box(self, points: Array) -> Array:
        """Map the box to the unit box."""
        lower, sides = jax.lax.stop_gradient((self.lower, self.sides))
        return (points[:, : len(lower)] - lower[None]) / sides[None]

    def assembled(self, points: Array, changed: Array) -> Array:
        """Put the values of the axes that it `changes` into some points. A warp's are given in the unit box."""
        (lower, sides), d = jax.lax.stop_gradient((self.lower, self.sides)), len(self.lower) * (self.warp is not None)
        moved = lower[None, :d] + sides[None, :d] * changed[:, :d]
        return jnp.concatenate([moved, points[:, d:], changed[:, d:]], axis=1).astype(points.dtype)

    def changed(self, point: Float[Array, " d"], boxes: Array | None = None) -> Array:
        """Return those values at a point of the unit box. `boxes` is as for `Composition`."""
        moved = point[:0] if self.warp is None else self.warp(point, boxes)
        return jnp.concatenate([moved, *(each(point)[None] for each in self.factors)])


@Loop
def _deformed(deformation: Deformation, points: Array) -> tuple[None, Array]:
    unit = deformation.in_unit_box(points)
    inside = jnp.clip(unit, 0, 1)
    changed, continued = jax.jvp(jax.vmap(deformation.changed), (inside,), (unit - inside,))
    is_moved = np.arange(changed.shape[1]) < changed.shape[1] - len(deformation.factors)
    return None, deformation.assembled(points, changed + jnp.where(is_moved[None], continued, 0))


@Loop
def _with_slopes(deformation: Deformation, points: Array) -> tuple[None, tuple[Array, Array]]:
    (values, rebuild), unit = ravel_pytree(deformation.parameters), deformation.in_unit_box(points)

    def boxes(values: Array) -> tuple[Array, Array]:
        warp = rebuild(values)[0]
        return (jnp.zeros((0, 2, unit.shape[1]), unit.dtype) if warp is None else warp.boxes(unit[0]),) * 2

    def changed(values: Array, boxes: Array, point: Array) -> tuple[Array, Array]:
        return (deformation.with_parameters(rebuild(values)).changed(point, boxes),) * 2

    # The boxes are the same for all the points, so their own derivatives are taken once.
    of_boxes, shared = jax.jacrev(boxes, has_aux=True)(values)
    (direct, by_boxes), found = jax.vmap(jax.jacrev(changed, (0, 1), has_aux=True), (None, None, 0))(
        values, shared, unit
    )
    units = jnp.ones(found.shape[1], found.dtype)
    units = units if deformation.warp is None else units.at[: unit.shape[1]].set(deformation.sides)
    slopes = units[None, :, None] * (direct + einsum("nflcd,lcdk->nfk", by_boxes, of_boxes))
    return None, (deformation.assembled(points, found), slopes)
