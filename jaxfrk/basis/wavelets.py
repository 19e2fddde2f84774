"""Compactly supported wavelets."""

import itertools
import math
from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.typing import NDArray

from jaxfrk.basis.abstract import AbstractBasis, Row, Shortfall, check_axes
from jaxfrk.geometry.boxes import Boxes
from jaxfrk.linalg.arrays import like

# By the number of cells under a function: its values at every half cell.
_PROFILES = {2: (0, 0.5, 1, 0.5, 0), 3: (0, 0.1, -0.6, 1, -0.6, 0.1, 0)}


class Wavelets(AbstractBasis):
    """Tensor products of the linear spline wavelets of Chui and Wang (1992), on a box.

    The last resolution holds the hat functions of the coarsest cells. Each one before it holds the detail that
    halving the cells adds, and is orthogonal to all coarser ones.
    """

    lower: tuple[float, ...] = eqx.field(static=True)
    upper: tuple[float, ...] = eqx.field(static=True)
    cells: tuple[int, ...] = eqx.field(static=True)
    levels: int = eqx.field(static=True)

    def __init__(self, lower: ArrayLike, upper: ArrayLike, cells: ArrayLike, levels: int):
        """Take the corners of the box, its coarsest cells along all axes or each, and how often they are halved."""
        self.lower, self.upper = (tuple(np.atleast_1d(np.asarray(corner, float)).tolist()) for corner in (lower, upper))
        self.cells, self.levels = tuple(np.broadcast_to(np.asarray(cells, int), len(self.lower)).tolist()), int(levels)
        if min(self.cells) < 1 or self.levels < 0 or not np.all(np.less(self.lower, self.upper)):
            raise ValueError("Wavelets need `lower` below `upper`, at least one cell, and no negative `levels`.")

    @property
    def sizes(self) -> tuple[int, ...]:
        counts = [math.prod((cells + spans - 1).tolist()) for cells, spans in self._families()]
        kinds = 2 ** len(self.cells) - 1
        return *(sum(counts[level * kinds : (level + 1) * kinds]) for level in range(self.levels)), counts[-1]

    @property
    def width(self) -> int:
        return sum(int(spans.prod()) for _, spans in self._families())

    def __call__(self, point: Float[Array, " d"]) -> Row:
        position, indices, values, start = self._position(point), [], [], 0
        for cells, spans in self._families():
            index, value = jnp.zeros(1, jnp.int32), jnp.ones(1, position.dtype)
            for axis, (count, span) in enumerate(zip(cells.tolist(), spans.tolist(), strict=True)):
                x = position[axis] * count
                along = jnp.clip(jnp.floor(x), 0, count - 1).astype(jnp.int32) + jnp.arange(span, dtype=jnp.int32)
                knots = jnp.arange(2 * span + 1, dtype=x.dtype)
                hats = jnp.maximum(1 - jnp.abs(2 * (x - along + span - 1)[:, None] - knots[None]), 0)
                index = (index[:, None] * (count + span - 1) + along[None]).ravel()
                value = jnp.outer(value, jnp.sum(hats * like(_PROFILES[span], x)[None], axis=1)).ravel()
            indices.append(index + start)
            values.append(value)
            start += math.prod((cells + spans - 1).tolist())
        return jnp.concatenate(indices), jnp.concatenate(values)

    def shortfall(self, point: Float[Array, " d"]) -> Shortfall:
        inside = jnp.all(jnp.abs(self._position(point) - 0.5) <= 0.5 + 1e-6)
        return Shortfall.of(like(inside, point), self.levels + 1)

    def supports(self) -> Boxes:
        corners = []
        for cells, spans in self._families():
            end = np.indices(tuple(cells + spans - 1)).reshape(len(cells), -1).T + 1
            corners.append(np.array([end - spans, end]) / cells * np.subtract(self.upper, self.lower) + self.lower)
        lower, upper = np.concatenate(corners, axis=1)
        return lower, upper

    def centres(self) -> NDArray[np.floating]:
        return np.mean(self.supports(), axis=0)

    def _position(self, point: Array) -> Array:
        check_axes(point, len(self.cells))
        return jnp.clip((point - like(self.lower, point)) / like(np.subtract(self.upper, self.lower), point), -4, 5)

    def _families(self) -> Iterator[tuple[NDArray[np.integer], NDArray[np.integer]]]:
        """List, finest first, the cells along each axis and the cells under each function: 2 for a hat, else 3."""
        hats, *details = map(np.array, itertools.product(_PROFILES, repeat=len(self.cells)))
        for level, spans in itertools.product(reversed(range(self.levels)), details):
            yield np.array(self.cells) << level, spans
        yield np.array(self.cells), hats
