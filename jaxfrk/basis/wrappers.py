"""Bases that change another's values or coordinates, and keep its overlaps."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jaxfrk.basis.abstract import AbstractBasis, Row, Shortfall, check_axes
from jaxfrk.geometry.boxes import Boxes
from jaxfrk.geometry.manifolds import AbstractManifold, Stereographic
from jaxfrk.linalg.pattern import Pattern


class AbstractWrapper(AbstractBasis):
    """A basis with the structure of another."""

    basis: eqx.AbstractVar[AbstractBasis]

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.basis.sizes

    @property
    def width(self) -> int:
        return self.basis.width

    @property
    def compact(self) -> bool:
        return self.basis.compact

    def supports(self) -> Boxes:
        return self.basis.supports()

    def pattern(self) -> Pattern:
        return self.basis.pattern()


class Normalised(AbstractWrapper):
    """Divides the values at each point by their Euclidean length, which evens out the variance of the field."""

    basis: AbstractBasis

    @property
    def manifold(self) -> AbstractManifold:
        return self.basis.manifold

    def __call__(self, point: Float[Array, " d"]) -> Row:
        index, value = self.basis(point)
        square = jnp.sum(value**2)
        return index, value * jax.lax.rsqrt(jnp.where(square > jnp.finfo(square.dtype).eps ** 2, square, 1))

    def shortfall(self, point: Float[Array, " d"]) -> Shortfall:
        return self.basis.shortfall(point)

    def centres(self) -> NDArray[np.floating] | None:
        return self.basis.centres()


class Projected(AbstractWrapper):
    """A basis in the plane, laid on a part of the sphere."""

    basis: AbstractBasis
    projection: Stereographic = eqx.field(static=True)

    @property
    def manifold(self) -> AbstractManifold:
        return self.projection

    def __call__(self, point: Float[Array, " 2"]) -> Row:
        check_axes(point, 2)
        return self.basis(self.projection.embed(point))

    def shortfall(self, point: Float[Array, " 2"]) -> Shortfall:
        check_axes(point, 2)
        return self.basis.shortfall(self.projection.embed(point))

    def centres(self) -> NDArray[np.floating] | None:
        centres = self.basis.centres()
        return None if centres is None else self.projection.invert(centres)


def unwrapped(basis: AbstractBasis) -> Any:
    """Return the basis inside any wrappers."""
    return unwrapped(basis.basis) if isinstance(basis, AbstractWrapper) else basis
