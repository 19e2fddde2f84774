"""Radial functions."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.typing import NDArray

from jaxfrk.basis.abstract import AbstractBasis, Row, Shortfall, check_axes, whole_row
from jaxfrk.basis.shapes import shape_of
from jaxfrk.geometry.boxes import Balls, Boxes
from jaxfrk.geometry.manifolds import AbstractManifold, Euclidean
from jaxfrk.linalg.arrays import like, take
from jaxfrk.linalg.pattern import Pattern

_FULL_REACH = 0.25  # of its peak; a point where some function is that high is within the basis
_VALUES_AT_ONCE = 2**22


class Radial(AbstractBasis):
    """One resolution of functions shape(distance to a centre / scale). `Concatenated` joins resolutions."""

    shape: str | Callable[[Array], Array] = eqx.field(static=True)
    balls: Balls = eqx.field(static=True)

    def __init__(
        self,
        shape: str | Callable[[Array], Array],
        centres: ArrayLike,
        scale: ArrayLike,
        manifold: AbstractManifold | None = None,
    ):
        """Take a name from `shapes.py` or a JAX function of u, r × d centres, and one scale or r."""
        shape_of(shape)
        points = np.array(centres, float)
        if points.ndim != 2 or not len(points) or not np.isfinite(points).all() or not np.all(np.asarray(scale) > 0):
            raise ValueError("A radial basis needs r × d finite centres, and positive scales.")
        radii = np.broadcast_to(np.asarray(scale, float), len(points)).copy()
        self.shape, self.balls = shape, Balls(points, radii, manifold or Euclidean())

    def pruned(self, coords: ArrayLike, least: float = 0.0) -> "Radial":
        """Keep the functions whose values at these points sum to more than `least`."""
        points, totals = np.asarray(coords, float), np.zeros(self.size)
        for part in np.array_split(points, len(points) * self.width // _VALUES_AT_ONCE + 1):
            index, value = jax.jit(jax.vmap(self))(part)
            totals += np.bincount(np.ravel(index), np.abs(np.ravel(value)), self.size)
        if not (keep := totals > least).any():
            raise ValueError(f"Pruning at {least:g} leaves no function of a resolution. Lower it.")
        return Radial(self.shape, self.balls.centres[keep], self.balls.radii[keep], self.manifold)

    @property
    def sizes(self) -> tuple[int, ...]:
        return (len(self.balls.centres),)

    @property
    def width(self) -> int:
        return self.balls.locator.width if self.compact else self.size

    @property
    def manifold(self) -> AbstractManifold:
        return self.balls.manifold

    def __call__(self, point: Float[Array, " d"]) -> Row:
        check_axes(point, self.balls.centres.shape[1])
        centres, radii = like(self.balls.centres, point), like(self.balls.radii, point)
        profile = shape_of(self.shape).profile
        if not self.compact:
            return whole_row(profile(self.manifold.distance(point[None], centres) / radii))
        index, distinct = self.balls.locator(self.manifold.embed(point * 1.0))
        u = self.manifold.distance(point[None], take(centres, index)) / take(radii, index)
        return index, jnp.where(distinct, profile(jnp.minimum(u, 1)), 0)

    def shortfall(self, point: Float[Array, " d"]) -> Shortfall:
        highest = jnp.max(jnp.abs(self(point)[1]))
        enough = _FULL_REACH * jnp.abs(shape_of(self.shape).profile(jnp.zeros_like(highest)))
        return Shortfall.of(jnp.where(highest >= enough, 1, highest / jnp.where(enough > 0, enough, 1)))

    def supports(self) -> Boxes:
        return self.balls.boxes if shape_of(self.shape).compact else super().supports()

    def pattern(self) -> Pattern:
        return Pattern.of(*self.balls.overlaps(), self.size) if self.compact else super().pattern()

    def centres(self) -> NDArray[np.floating]:
        return self.balls.centres
