"""The centres and radii of radial functions."""

import functools

import numpy as np
from numpy.typing import NDArray

from jaxfrk.geometry.boxes import OVERLAP, Boxes, Locator, overlapping
from jaxfrk.geometry.manifolds import AbstractManifold
from jaxfrk.linalg.static import Static, static_record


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
