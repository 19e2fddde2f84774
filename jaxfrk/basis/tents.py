"""Linear finite elements."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jaxfrk.basis.abstract import AbstractBasis, Row, Shortfall
from jaxfrk.geometry.boxes import Boxes
from jaxfrk.geometry.manifolds import AbstractManifold
from jaxfrk.geometry.mesh import Mesh
from jaxfrk.linalg.pattern import Pattern


class Tents(AbstractBasis):
    """One function per vertex of a mesh: 1 there, 0 at the other vertices, and linear on each simplex."""

    mesh: Mesh = eqx.field(static=True)

    @property
    def sizes(self) -> tuple[int, ...]:
        return (len(self.mesh.vertices),)

    @property
    def width(self) -> int:
        return self.mesh.simplices.shape[1]

    @property
    def compact(self) -> bool:
        return True

    @property
    def manifold(self) -> AbstractManifold:
        return self.mesh.manifold

    def __call__(self, point: Float[Array, " d"]) -> Row:
        return self.mesh.locate(point)[:2]

    def shortfall(self, point: Float[Array, " d"]) -> Shortfall:
        _, weights, inside = self.mesh.locate(point)
        return Shortfall.of(inside.astype(weights.dtype))

    def supports(self) -> Boxes:
        return self.mesh.supports()

    def pattern(self) -> Pattern:
        return Pattern.of(*self.mesh.edges(), self.size)

    def centres(self) -> NDArray[np.floating]:
        return self.mesh.vertices
