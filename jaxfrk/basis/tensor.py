"""Functions of space and time."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jaxtyping import Array, Float

from jaxfrk.basis.abstract import AbstractBasis, Row, Shortfall
from jaxfrk.geometry.boxes import Boxes
from jaxfrk.geometry.manifolds import AbstractManifold, Extended
from jaxfrk.linalg.pattern import Pattern


class Tensor(AbstractBasis):
    """Each function of a basis in space, times each tent on even knots in time. Time is a point's last coordinate.

    The tents of one spatial function are numbered together. A `lasting` basis has the constant 1 in their place.
    """

    space: AbstractBasis
    start: float = eqx.field(static=True)
    spacing: float = eqx.field(static=True)
    knots: int = eqx.field(static=True)
    lasting: bool = eqx.field(static=True)

    def __init__(self, space: AbstractBasis, start: float, spacing: float, knots: int, *, lasting: bool = False):
        if knots < 2 or not spacing > 0:
            raise ValueError("A tensor basis needs at least two knots in time, a positive `spacing` apart.")
        self.space, self.start, self.spacing = space, float(start), float(spacing)
        self.knots, self.lasting = int(knots), bool(lasting)

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(size * self._count for size in self.space.sizes)

    @property
    def width(self) -> int:
        return self.space.width * min(self._count, 2)

    @property
    def compact(self) -> bool:
        return self.space.compact

    @property
    def manifold(self) -> AbstractManifold:
        return Extended(self.space.manifold, 1.0)

    @property
    def _count(self) -> int:
        return 1 if self.lasting else self.knots

    def __call__(self, point: Float[Array, " d+1"]) -> Row:
        index, value = self.space(point[:-1])
        if self.lasting:
            return index, value
        knot, share = self._tents(point[-1])
        # A spatial row may repeat an index with the value zero, and the result must still not descend.
        index = (index[:, None] * self.knots + jnp.where(value[:, None] == 0, knot[0], knot[None])).ravel()
        return lax.cummax(index), jnp.outer(value, share).ravel()

    def shortfall(self, point: Float[Array, " d+1"]) -> Shortfall:
        (variance, coverage), total = self.space.shortfall(point[:-1]), jnp.sum(self._tents(point[-1])[1])
        return Shortfall(variance if self.lasting else 1 - (1 - variance) * total**2, jnp.minimum(coverage, total))

    def supports(self) -> Boxes:
        if not self.compact:
            return super().supports()
        first = np.arange(self._count) - 1
        ends = first, first + (self.knots + 1 if self.lasting else 2)
        lower, upper = (
            np.column_stack([box.repeat(self._count, axis=0), np.tile(self.start + self.spacing * end, len(box))])
            for box, end in zip(self.space.supports(), ends, strict=True)
        )
        return lower, upper

    def pattern(self) -> Pattern:
        own = self.space.pattern()
        if self.lasting:
            return own
        space = scipy.sparse.coo_array((np.ones(len(own.rows), bool), (own.rows, own.columns)), (own.size,) * 2)
        time = scipy.sparse.diags_array([1, 1, 1], offsets=[-1, 0, 1], shape=(self.knots,) * 2, dtype=bool)
        rows, columns = scipy.sparse.kron(space, time, format="coo").coords
        return Pattern.of(rows, columns, self.size)

    def _tents(self, time: Array) -> Row:
        position = (time - self.start) / self.spacing
        knot = jnp.clip(jnp.floor(position), 0, self.knots - 2) + np.arange(2, dtype=np.int8)
        return knot.astype(jnp.int32), jnp.maximum(1 - jnp.abs(position - knot), 0)
