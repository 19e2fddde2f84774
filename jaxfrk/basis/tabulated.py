"""Functions that are known by their values at some sites."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.basis.abstract import AbstractBasis, Row, Shortfall, whole_row
from jaxfrk.geometry.manifolds import AbstractManifold
from jaxfrk.geometry.mesh import Mesh
from jaxfrk.linalg.arrays import like, matmul, take
from jaxfrk.linalg.static import Constant


class AbstractTabulated(AbstractBasis):
    """Interpolates a table, sites × functions, linearly. The functions fade to zero away from the sites.

    Attributes:
        mesh: Its first vertices are the sites.
    """

    mesh: eqx.AbstractVar[Mesh]
    table: eqx.AbstractVar[Constant]

    @property
    def sizes(self) -> tuple[int, ...]:
        return (self.table.array.shape[1],)

    @property
    def manifold(self) -> AbstractManifold:
        return self.mesh.manifold

    def __call__(self, point: Float[Array, " d"]) -> Row:
        sites, weights = self._weights(point)
        return whole_row(matmul(weights, take(like(self.table.array, point), sites)))

    def shortfall(self, point: Float[Array, " d"]) -> Shortfall:
        return Shortfall.of(jnp.sum(self._weights(point)[1]))

    def _weights(self, point: Array) -> tuple[Array, Array]:
        vertices, weights, _ = self.mesh.locate(point)
        count = len(self.table.array)
        return jnp.minimum(vertices, count - 1), jnp.where(vertices < count, weights, 0)


def tabulate(columns: np.ndarray) -> Constant:
    """Fix each column's sign, and scale all so that their squares sum to 1 at an average site."""
    signs = np.sign(columns[np.abs(columns).round(9).argmax(axis=0), np.arange(columns.shape[1])])
    return Constant(columns * signs * np.sqrt(len(columns)) / np.linalg.norm(columns))
