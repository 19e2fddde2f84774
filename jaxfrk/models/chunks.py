"""Predicting at any number of points with programs of a few fixed sizes."""

from collections.abc import Callable

import jax
import numpy as np

from jaxfrk.geometry.sites import nearby_order
from jaxfrk.linalg.platforms import chunk_scale
from jaxfrk.models.targets import Moments, Points

_SIZES = 2**9, 2**12, 2**15, 2**17  # few, so that few programs are compiled
_NUMBERS = 2**24  # in the largest array of a chunk
_MOST_CHUNKS = 16  # before the next size serves
_FEWEST_SORTED = 2**13


def in_fixed_sizes(predict: Callable[[Points], Moments], points: Points, numbers_per_point: int) -> Moments:
    """Call a function on chunks of points that lie near each other, and join its results on the host."""
    count, points = len(points.coords), jax.device_get(points)
    sizes = [size for size in _SIZES if size * numbers_per_point <= _NUMBERS * chunk_scale()] or _SIZES[:1]
    size = next((size for size in sizes if _MOST_CHUNKS * size >= count), sizes[-1])
    order = nearby_order(np.asarray(points.coords)) if count > _FEWEST_SORTED else np.arange(count)
    chunks = (order.take(np.arange(start, start + size), mode="clip") for start in range(0, count, size))
    parts = [jax.device_get(predict(jax.tree.map(lambda column, at=at: column[at], points))) for at in chunks]
    places = np.empty(count, int)
    places[order] = np.arange(count)
    return Moments._make(np.concatenate(column)[places] for column in zip(*parts, strict=True))
