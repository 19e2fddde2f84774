"""Quadratic B-splines on nested lattices."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from numpy.typing import NDArray

from jaxfrk.basis.abstract import AbstractBasis, Row, Shortfall, check_axes
from jaxfrk.basis.grid import SPAN, Grid
from jaxfrk.geometry.boxes import Boxes
from jaxfrk.linalg.arrays import AnyArray, take
from jaxfrk.linalg.pattern import Pattern

_COLOURS = 2 * SPAN - 1  # per axis, the most functions of one lattice that overlap one of a nested lattice
_KNOT_TOLERANCE = 1e-3  # cells


class Splines(AbstractBasis):
    """Tensor products of quadratic B-splines, with 3ᵈ non-zero functions per lattice at a point.

    The lattices are fixed in units of cells, so `origin` and `spacing` can move without a new plan.
    Functions are numbered lattice by lattice, finest first.
    """

    origin: Float[AnyArray, " d"]
    spacing: Float[AnyArray, " d"]
    grids: tuple[Grid, ...] = eqx.field(static=True)

    def __check_init__(self) -> None:
        strides = [grid.stride for grid in self.grids]
        if not strides or strides != sorted(strides) or strides[0] < 1:
            raise ValueError(f"Lattices need positive strides, finest first; got {strides}.")
        if any(min(grid.shape) < SPAN for grid in self.grids):
            raise ValueError(f"A lattice needs at least {SPAN} functions along every axis.")
        if sum(math.prod(grid.shape) for grid in self.grids) >= 2**31:
            raise ValueError("The lattices have more than 2**31 cells. Widen the spacing.")

    @classmethod
    def covering(
        cls, lower: ArrayLike, upper: ArrayLike, spacing: ArrayLike, strides: Sequence[int] = (1,), padding: int = 3
    ) -> "Splines":
        """Cover a box with lattices.

        Args:
            lower: One corner of the box.
            upper: The opposite corner.
            spacing: The width of the finest cells, for all axes or per axis.
            strides: The width of each lattice's cells as a multiple of `spacing`, in ascending order.
            padding: How many of its own cells each lattice extends beyond the box; at least 1 to prune.
        """
        low, high = np.atleast_1d(np.asarray(lower, float)), np.atleast_1d(np.asarray(upper, float))
        width = np.broadcast_to(np.asarray(spacing, float), low.shape).copy()
        if not (np.all(width > 0) and np.all(high >= low)):
            raise ValueError("The spacing must be positive, and `lower` must not exceed `upper`.")
        cells = np.maximum(np.ceil((high - low) / width - _KNOT_TOLERANCE).astype(int), 1)
        return cls((low + high - cells * width) / 2, width, tuple(Grid.around(cells, int(s), padding) for s in strides))

    def pruned(self, coords: ArrayLike, lattices: int) -> "Splines":
        """Drop, from the finest lattices, the functions that touch none of these points.

        If their coefficients are independent, the model of those points is unchanged, and predictions
        add the variance of what was dropped.
        """
        position = (np.asarray(coords) - np.asarray(self.origin)) / np.asarray(self.spacing)
        cells = np.floor(position).astype(int)
        grids = (grid.pruned(cells) if level < lattices else grid for level, grid in enumerate(self.grids))
        return Splines(self.origin, self.spacing, tuple(grids))

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(grid.size for grid in self.grids)

    @property
    def width(self) -> int:
        return len(self.grids) * SPAN ** len(self.grids[0].shape)

    @property
    def compact(self) -> bool:
        return True

    def __call__(self, point: Float[Array, " d"]) -> Row:
        index, kept, value = self._evaluate(point)
        return index.ravel(), jnp.where(kept, value, 0).ravel()

    def shortfall(self, point: Float[Array, " d"]) -> Shortfall:
        _, kept, value = self._evaluate(point)
        pruned = np.array([grid.kept is not None for grid in self.grids])
        total, present = jnp.sum(value, axis=1), jnp.sum(jnp.where(kept, value**2, 0), axis=1)
        # Independent coefficients give the variance Σφ², which averages 0.55 per axis.
        unseen = jnp.sum(value**2, axis=1) - present + 0.55 ** len(point) * (1 - total**2)
        variance = jnp.where(pruned, unseen, 1 - total**2)
        return Shortfall(jnp.maximum(variance, 0), jnp.min(jnp.where(pruned, 1, total)))

    def _evaluate(self, point: Array) -> tuple[Array, Array | bool, Array]:
        """Return, lattices × 3ᵈ, the functions' indices, whether they were kept, and their values."""
        along, weights = self._along_axes(point)
        label, value = along[:, 0], weights[:, 0]
        shapes = np.array([grid.shape for grid in self.grids], np.int32)
        for axis in range(1, shapes.shape[1]):
            label = (label[:, :, None] * shapes[:, axis, None, None] + along[:, axis, None, :]).reshape(len(shapes), -1)
            value = (value[:, :, None] * weights[:, axis, None, :]).reshape(len(shapes), -1)
        offsets = np.r_[0, shapes.prod(axis=1).cumsum()[:-1]].astype(np.int32)
        label += offsets[:, None]
        if all(grid.kept is None for grid in self.grids):
            return label, True, value
        kept = [grid.labels() + offset for grid, offset in zip(self.grids, offsets, strict=True)]
        labels = jnp.asarray(np.concatenate(kept), jnp.int32)
        index = jnp.minimum(jnp.searchsorted(labels, label), len(labels) - 1)
        return index, take(labels, index) == label, value

    def _along_axes(self, point: Array) -> tuple[Int[Array, "lattices d 3"], Float[Array, "lattices d 3"]]:
        """Evaluate the one-dimensional splines of every lattice and axis."""
        check_axes(point, len(self.origin))
        stride = np.array([[grid.stride] for grid in self.grids], np.int32)
        start = np.array([grid.start for grid in self.grids], np.int32)
        last = np.array([grid.shape for grid in self.grids], np.int32) - SPAN
        position = jnp.clip((point - self.origin) / self.spacing, -(2**30), 2**30)
        # One rounding serves all lattices, so they cannot disagree about a point on a knot.
        cell = (jnp.floor(position).astype(jnp.int32)[None] - start) // stride
        index = jnp.clip(cell - (SPAN - 1), 0, last)[..., None] + np.arange(SPAN, dtype=np.int32)[None, None]
        left = (start[..., None] + index * stride[..., None]).astype(position.dtype)
        u = (position[None, :, None] - left) / stride[..., None].astype(position.dtype)
        piece = cell[..., None] - index
        value = jnp.where(piece == 1, 0.75 - (u - 1.5) ** 2, jnp.where(piece == 0, u, 3 - u) ** 2 / 2)
        return index, jnp.where((piece >= 0) & (piece < SPAN), value, 0)

    def pattern(self) -> Pattern:
        offsets = np.cumsum([0] + [grid.size for grid in self.grids]).tolist()
        rows, columns, colours = [], [], []
        for level, grid in enumerate(self.grids):
            overlaps = [coarser.overlaps(grid) for coarser in self.grids[level:]]
            partners = np.hstack(
                [np.where(o < 0, -1, o + offset) for o, offset in zip(overlaps, offsets[level:], strict=False)]
            )
            own = np.arange(offsets[level], offsets[level + 1], dtype=np.int32)
            upper = partners >= own[:, None]
            rows.append(np.repeat(own, upper.sum(axis=1)))
            columns.append(partners[upper])
            palette = (len(self.grids), *[_COLOURS] * len(grid.shape))
            colours.append(np.ravel_multi_index((level, *(grid.indices() % _COLOURS)), palette))
        return Pattern(np.concatenate(rows), np.concatenate(columns), self.size, np.concatenate(colours))

    def supports(self) -> Boxes:
        lower = np.concatenate([grid.corners() for grid in self.grids])
        widths = np.repeat([SPAN * grid.stride for grid in self.grids], self.sizes)
        origin, spacing = np.asarray(self.origin, float), np.asarray(self.spacing, float)
        return origin + spacing * lower, origin + spacing * (lower + widths[:, None])

    def centres(self) -> NDArray[np.floating]:
        return np.mean(self.supports(), axis=0)
