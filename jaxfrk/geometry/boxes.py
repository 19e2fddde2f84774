"""The supports of functions, as boxes and balls: which overlap, on the host, and which may hold a point."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import NDArray

from jaxfrk.geometry.manifolds import AbstractManifold
from jaxfrk.linalg.arrays import take
from jaxfrk.linalg.static import Static, static_record

Boxes = tuple[NDArray[np.floating], NDArray[np.floating]]  # the lower and the upper corners

OVERLAP = 1 - 1e-9  # so that rounding cannot decide whether supports that touch overlap
_DEEPEST = 60
_SMALLEST_REGION = 0.34  # of the boxes that meet it


def overlapping(first: Boxes, second: Boxes) -> tuple[NDArray[np.integer], NDArray[np.integer]]:
    """List the pairs of a box of one set and a box of another that overlap. Infinite ones overlap all."""
    from scipy.spatial import KDTree  # slow to import, and the default basis does not need it

    sizes, finite = (len(first[0]), len(second[0])), [np.isfinite(boxes[0].sum(axis=1)) for boxes in (first, second)]
    i, j = (np.flatnonzero(~bounded) for bounded in finite)
    pairs = [np.meshgrid(i, np.arange(sizes[1])), np.meshgrid(np.flatnonzero(finite[0]), j)]
    classes = [_size_classes(boxes, bounded) for boxes, bounded in zip((first, second), finite, strict=True)]
    for (i, centres, halves), (j, others, other_halves) in itertools.product(*classes):
        reach = np.maximum(halves.max(axis=0) + other_halves.max(axis=0), np.finfo(float).tiny)
        near = KDTree(centres / reach).sparse_distance_matrix(KDTree(others / reach), 1, np.inf, output_type="ndarray")
        a, b = near["i"], near["j"]
        meet = np.all(np.abs(centres[a] - others[b]) < OVERLAP * (halves[a] + other_halves[b]), axis=1)
        pairs.append((i[a[meet]], j[b[meet]]))
    return np.concatenate([i.ravel() for i, _ in pairs]), np.concatenate([j.ravel() for _, j in pairs])


def _size_classes(boxes: Boxes, finite: NDArray[np.bool_]) -> list[tuple[np.ndarray, ...]]:
    """Group boxes of about one size, and return each group's numbers, centres and half-widths."""
    numbers, lower, upper = np.flatnonzero(finite), boxes[0][finite], boxes[1][finite]
    octave = np.frexp((upper - lower).max(axis=1))[1]
    groups = (octave == value for value in np.unique(octave))
    return [(numbers[group], (lower + upper)[group] / 2, (upper - lower)[group] / 2) for group in groups]


class Locator:
    """A binary partition of space, whose leaves list the boxes that meet them."""

    def __init__(self, lower: NDArray[np.floating], upper: NDArray[np.floating], few: int):
        """Halve regions until each meets `few` boxes, or is small beside them."""
        box, region = np.arange(len(lower)), np.zeros(len(lower), np.int64)
        low, high = np.full((1, lower.shape[1]), -np.inf), np.full((1, lower.shape[1]), np.inf)
        inverse_width = 1 / np.maximum(upper - lower, 1e-3 * (upper - lower).max(axis=1, keepdims=True))
        levels: list[tuple[np.ndarray, ...]] = []
        leaves, first = [], 0
        while len(box):
            count = np.bincount(region)
            start, nodes = count.cumsum() - count, np.arange(len(count))
            low = np.maximum(low, np.minimum.reduceat(lower[box], start))
            high = np.minimum(high, np.maximum.reduceat(upper[box], start))
            relative = (high - low) * np.add.reduceat(inverse_width[box], start) / count[:, None]
            axis = relative.argmax(axis=1)
            split = (count > few) & (relative.max(axis=1) > _SMALLEST_REGION) & (len(levels) < _DEEPEST)
            cut, left_child = (low + high)[nodes, axis] / 2, 2 * split.cumsum() - 2
            child = first + np.where(split, len(count) + left_child, nodes)
            levels.append((axis, np.where(split, cut, np.inf), child))
            leaves.append((first + region[~split[region]], box[~split[region]]))

            left = split[region] & (lower[box, axis[region]] <= cut[region])
            right = split[region] & (upper[box, axis[region]] >= cut[region])
            box, region = np.r_[box[left], box[right]], np.r_[left_child[region[left]], left_child[region[right]] + 1]
            order = np.argsort(region, kind="stable")
            box, region, first = box[order], region[order], first + len(count)
            low, high = low[split].repeat(2, axis=0), high[split].repeat(2, axis=0)
            high[left_child[split], axis[split]] = low[left_child[split] + 1, axis[split]] = cut[split]
        self.depth = len(levels) - 1
        self.axis, self.cut, self.child = map(np.concatenate, zip(*levels, strict=True))
        node, self.boxes = map(np.concatenate, zip(*leaves, strict=True))
        self.starts = np.searchsorted(node, np.arange(first + 1))
        self.width = int(np.diff(self.starts).max())

    def __call__(self, point: Float[Array, " d"]) -> tuple[Int[Array, " width"], Bool[Array, " width"]]:
        """List in order the boxes that may hold a point. The last repeats to fill the width, marked as false."""
        axis, child, starts, boxes = (
            jnp.asarray(a, jnp.int32) for a in (self.axis, self.child, self.starts, self.boxes)
        )
        cut, point = jnp.asarray(self.cut, point.dtype), lax.stop_gradient(point)

        def descend(_: Array, node: Array) -> Array:
            return take(child, node) + (take(point, take(axis, node)) > take(cut, node))

        leaf = lax.fori_loop(0, self.depth, descend, jnp.zeros((), jnp.int32))
        place, last = take(starts, leaf) + jnp.arange(self.width, dtype=jnp.int32), take(starts, leaf + 1) - 1
        return take(boxes, jnp.minimum(place, last)), place <= last


@static_record
class Balls(Static):
    """Balls on a manifold."""

    centres: NDArray[np.floating]
    radii: NDArray[np.floating]
    manifold: AbstractManifold

    @functools.cached_property
    def boxes(self) -> Boxes:
        """A box around each ball; infinite if the manifold cannot say."""
        embedded, reach = self.manifold.embed(self.centres), self.manifold.chord(self.radii)[:, None]
        return embedded - reach, embedded + reach

    @functools.cached_property
    def locator(self) -> Locator:
        """The search for the balls that may hold a point."""
        return Locator(*self.boxes, few=3 ** self.centres.shape[1])

    def overlaps(self) -> tuple[NDArray[np.integer], NDArray[np.integer]]:
        """List the pairs of balls that overlap."""
        i, j = overlapping(self.boxes, self.boxes)
        i, j = i[i <= j], j[i <= j]
        meet = self.manifold.distance(self.centres[i], self.centres[j]) < OVERLAP * (self.radii[i] + self.radii[j])
        return i[meet], j[meet]
