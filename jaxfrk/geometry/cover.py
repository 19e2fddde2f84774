"""The sites that stand for points and polygons."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Cover(NamedTuple):
    """One entry for each site of each place. A place that lies outside the cells has none.

    Attributes:
        row: The number of the place.
        area: The part of a polygon that the site stands for. For a point it is its cell's, or else 1.
        fine_scale_weight: The site's factor v.
        cell: The site's number among a finite set of cells, or else 0.
    """

    row: NDArray[np.integer]
    coords: NDArray[np.floating]
    area: NDArray[np.floating]
    fine_scale_weight: NDArray[np.floating]
    cell: NDArray[np.integer]

    @classmethod
    def of(cls, row: np.ndarray, coords: np.ndarray, area: np.ndarray | None = None) -> "Cover":
        """Describe sites that all have v = 1."""
        ones = np.ones(len(row))
        return cls(row, coords, ones if area is None else area, ones, np.zeros(len(row), np.int32))

    @classmethod
    def merged(cls, covers: Sequence["Cover"], rows: Sequence[NDArray[np.integer]]) -> "Cover":
        """Join the covers of several sets of places, given the numbers of each set, and sort by place."""
        renumbered = [cover._replace(row=numbers[cover.row]) for cover, numbers in zip(covers, rows, strict=True)]
        joined = cls(*map(np.concatenate, zip(*renumbered, strict=True)))
        return joined.take(np.argsort(joined.row, kind="stable"))

    def take(self, entries: np.ndarray) -> "Cover":
        """Select entries."""
        return Cover(*(column[entries] for column in self))

    def weights(self, summed: NDArray[np.bool_]) -> NDArray[np.floating]:
        """Return each entry's weight in its place's average, or in its sum for the places marked."""
        return self.area / np.where(summed[self.row], 1, np.bincount(self.row, self.area)[self.row])
