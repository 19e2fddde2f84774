"""One copy of a basis for each period."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.basis.abstract import AbstractBasis, Row, Shortfall
from jaxfrk.geometry.boxes import Boxes
from jaxfrk.geometry.manifolds import AbstractManifold, Extended
from jaxfrk.linalg.arrays import like
from jaxfrk.linalg.pattern import Pattern


class Periods(AbstractBasis):
    """A point's last coordinate is its time, and only the copy of that time is non-zero there.

    The copies of one spatial function are numbered together.

    Attributes:
        times: Those that have a copy, in ascending order.
        linked: Whether the prior couples each period to the next.
    """

    space: AbstractBasis
    times: tuple[float, ...] = eqx.field(static=True)
    linked: bool = eqx.field(static=True)

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(size * len(self.times) for size in self.space.sizes)

    @property
    def width(self) -> int:
        return self.space.width

    @property
    def compact(self) -> bool:
        return self.space.compact

    @property
    def manifold(self) -> AbstractManifold:
        return Extended(self.space.manifold, 1.0)

    def __call__(self, point: Float[Array, " d+1"]) -> Row:
        (index, value), (period, present) = self.space(point[:-1]), self._period(point[-1])
        return index * len(self.times) + period, value * present

    def shortfall(self, point: Float[Array, " d+1"]) -> Shortfall:
        (variance, coverage), present = self.space.shortfall(point[:-1]), self._period(point[-1])[1]
        return Shortfall(jnp.where(present, variance, 1), coverage * present)

    def supports(self) -> Boxes:
        count = len(self.times)
        lower, upper = (
            np.column_stack([box.repeat(count, axis=0), np.tile(np.arange(count) + end, len(box))])
            for box, end in zip(self.space.supports(), (0, 1 + self.linked), strict=True)
        )
        return lower, upper

    def among_supports(self, points: np.ndarray) -> np.ndarray:
        places = self.space.among_supports(points[:, :-1])
        return np.column_stack([places, np.searchsorted(self.times, points[:, -1]) + 0.5])

    def pattern(self) -> Pattern:
        own, count = self.space.pattern(), len(self.times)
        rows, columns = ((np.asarray(x)[:, None] * count + np.arange(count)).ravel() for x in (own.rows, own.columns))
        return Pattern.of(rows, columns, self.size, None if own.colour is None else own.colour.repeat(count))

    def _period(self, time: Array) -> tuple[Array, Array]:
        times = like(self.times, time)
        period = jnp.minimum(jnp.searchsorted(times, time), len(times) - 1).astype(jnp.int32)
        return period, times[period] == time
