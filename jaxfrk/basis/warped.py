"""A basis that is evaluated at moved points."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.basis.abstract import AbstractBasis, Row, Shortfall, check_axes
from jaxfrk.basis.wrappers import AbstractWrapper
from jaxfrk.geometry.manifolds import Euclidean
from jaxfrk.linalg.arrays import AnyArray, like
from jaxfrk.warping import AbstractWarp, Composition

_FADING = 0.1  # of the box; the distance beyond it over which the warp ceases to be trusted
_COVERAGE_BEYOND = 0.4


class Warped(AbstractWrapper):
    """A basis on a warped map.

    Its functions are φ(f(s)), where f warps a box onto itself, and continues along its tangent beyond the box.

    Which functions overlap does not depend on f, so neither does any shape or plan.
    """

    basis: AbstractBasis
    warp: Composition
    lower: Float[AnyArray, " d"]
    upper: Float[AnyArray, " d"]

    def __init__(
        self, basis: AbstractBasis, warp: AbstractWarp | Sequence[AbstractWarp], lower: ArrayLike, upper: ArrayLike
    ):
        """Take a basis that covers the box with a margin of 4%, one or more layers, and two corners of the box."""
        if not isinstance(basis.manifold, Euclidean) or find_warped(basis) is not None:
            raise ValueError("A warp needs a basis on a line, in the plane or in a volume, with no warp of its own.")
        self.basis = basis
        layers = [warp] if isinstance(warp, AbstractWarp) else warp
        self.warp = warp if isinstance(warp, Composition) else Composition(layers)
        self.lower, self.upper = (np.ravel(np.asarray(corner, float)) for corner in (lower, upper))
        if len(self.lower) != len(self.upper) or not np.all(np.less(self.lower, self.upper)):
            raise ValueError("The box of a warp needs `lower` below `upper` along every axis.")

    def __call__(self, point: Float[Array, " d"]) -> Row:
        return self.basis(self.move(point))

    def shortfall(self, point: Float[Array, " d"]) -> Shortfall:
        variance, coverage = self.basis.shortfall(self.move(point))
        square = jnp.sum(self._locate(point)[1] ** 2)
        trust = jnp.exp(-square / _FADING**2)
        coverage = jnp.where(square > 0, jnp.minimum(coverage, _COVERAGE_BEYOND * trust), coverage)
        return Shortfall(jnp.maximum(variance, 1 - trust), coverage)

    def move(self, point: Float[Array, " d"]) -> Float[Array, " d"]:
        """Return f at a point."""
        inside, beyond = self._locate(point)
        moved, continued = jax.jvp(self.warp, (inside,), (beyond,))
        return like(self.lower, point) + self._sides(point) * (moved + continued)

    def move_within(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """Warp points that lie in the box, which is quicker than `move`."""
        return like(self.lower, points)[None] + self._sides(points)[None] * jax.vmap(self.warp)(self.to_unit(points))

    def to_unit(self, points: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """Map the box to the unit box."""
        return (points - like(self.lower, points)[None]) / self._sides(points)[None]

    def _locate(self, point: Array) -> tuple[Array, Array]:
        """Return the nearest point of the unit box, and the way from there."""
        check_axes(point, len(self.lower))
        unit = (point - like(self.lower, point)) / self._sides(point)
        below, above = unit < 0, unit > 1
        return jnp.where(below, 0, jnp.where(above, 1, unit)), jnp.where(below, unit, jnp.where(above, unit - 1, 0))

    def _sides(self, point: Array) -> Array:
        return like(self.upper - self.lower, point)


def find_warped(basis: AbstractBasis) -> Warped | None:
    """Look inside any wrappers."""
    if isinstance(basis, Warped):
        return basis
    return find_warped(basis.basis) if isinstance(basis, AbstractWrapper) else None
