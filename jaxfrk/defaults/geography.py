"""What an automatic basis needs to know about the data."""

import dataclasses
import math
from typing import Self

import numpy as np
from numpy.typing import NDArray

from jaxfrk.geometry.manifolds import AbstractManifold, Euclidean, Sphere, Stereographic
from jaxfrk.geometry.sites import label_sites, strays, typical_spacing

_DETAIL = 2  # times the detail that points would need, since a polygon measures between the centres too
_EMPTIEST = 3  # times the detail of evenly spread sites, in a basis that fills a box


@dataclasses.dataclass(frozen=True)
class Geography:
    """Where the data is.

    Attributes:
        sites: All the distinct sites that the measurements use.
        anchors: One distinct point for each measured place.
        covariates: The trend at the anchors, if it is known.
        spacing: For a basis that must fill the box of the sites, the gap that it resolves.
        budget: For one that is used many times over, the most functions, padding included.
        plain: Whether the basis is for a stationary field in Gaussian point data, with the default prior.
        single: Whether splines within a `budget` have just one lattice.
    """

    sites: NDArray[np.floating]
    anchors: NDArray[np.floating]
    covariates: NDArray[np.floating] | None
    manifold: AbstractManifold
    spacing: float | None = None
    budget: float = math.inf
    plain: bool = False
    single: bool = False

    @classmethod
    def of(
        cls, sites: np.ndarray, anchors: np.ndarray, covariates: np.ndarray | None, manifold: AbstractManifold
    ) -> Self:
        """Remove the repeated anchors."""
        first = label_sites(anchors)[0]
        return cls(sites, anchors[first], None if covariates is None else covariates[first], manifold)

    def without_strays(self) -> tuple["Geography", NDArray[np.floating]]:
        """Split off the sites of points that lie far from all the others."""
        far = strays(self.anchors, self.manifold)
        if not (far.any() and np.array_equal(self.sites, self.anchors)):
            return self, self.sites[:0]
        near, covariates = self.sites[~far], None if self.covariates is None else self.covariates[~far]
        return dataclasses.replace(self, sites=near, anchors=near, covariates=covariates), self.sites[far]

    @property
    def count(self) -> int:
        """The number of evenly spread points that would need as fine a basis."""
        return min(len(self.sites), len(self.anchors) * _DETAIL ** self.sites.shape[1])

    def gap(self) -> float:
        """Return the typical distance between such points."""
        if self.spacing is not None:
            return self.spacing
        gap = typical_spacing(self.manifold.embed(self.sites), self.sites.shape[1])
        if len(self.sites) <= len(self.anchors):
            return gap
        return max(gap, typical_spacing(self.manifold.embed(self.anchors), self.sites.shape[1]) / _DETAIL)

    def projected(self) -> tuple[Stereographic, "Geography"] | None:
        """Return a map of a region of the sphere, and the geography on it."""
        if not isinstance(self.manifold, Sphere) or not (
            chart := Stereographic.around(self.sites, self.manifold.radius)
        ):
            return None
        return chart, self.on(chart)

    def on(self, chart: Stereographic) -> "Geography":
        """Return the geography on a map of the sphere."""
        return dataclasses.replace(
            self, sites=chart.embed(self.sites), anchors=chart.embed(self.anchors), manifold=Euclidean()
        )

    def whole(self) -> "Geography":
        """Ask for a basis that is as fine between the sites as near them."""
        return dataclasses.replace(self, spacing=self.gap())

    def filling(self, lower: NDArray[np.floating], upper: NDArray[np.floating]) -> "Geography":
        """Return about as many sites, on a grid that fills a flat box."""
        sides = upper - lower
        shape = np.clip(np.round(sides * (self.count / sides.prod()) ** (1 / len(sides))), 2, self.count).astype(int)
        grid = lower + sides * np.indices(tuple(shape)).reshape(len(shape), -1).T / (shape - 1)
        return Geography(
            grid, grid, None, Euclidean(), max(self.gap(), (sides.prod() / _EMPTIEST / self.count) ** (1 / len(sides)))
        )
