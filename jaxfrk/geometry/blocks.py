"""Blocks, which are boxes around points, and the nodes at which a mean over each is taken."""

from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from jaxfrk.geometry.polygons import Shapes

_FEWEST_NODES, _MOST_NODES = 32, 4096
_NODES_PER_SITE = 4  # the more measurements lie in a block, the smaller the error that the nodes have to resolve


class Blocks(NamedTuple):
    """Boxes of one size.

    Attributes:
        widths: The width along each axis. Along an axis of width zero nothing is averaged.
        sites: The distinct places of the training data, or the centres of the cells that they were snapped to.
    """

    widths: NDArray[np.floating]
    sites: NDArray[np.floating]

    def nodes(self, centres: NDArray[np.floating]) -> tuple[NDArray[np.integer], NDArray[np.floating]]:
        """Return nodes of equal weight in the block around each centre: the number of each one's block, and the nodes.

        They are the first 2ᵏ points of Sobol's sequence, centred. Along every axis those are the midpoints of 2ᵏ equal
        steps, so the mean of a linear trend is exact, and the axis of the shortest range is always well resolved.
        """
        from scipy.spatial import KDTree  # slow to import
        from scipy.stats import qmc

        wide = self.widths > 0
        tree = KDTree(self.sites[:, wide] / self.widths[wide])
        inside = tree.query_ball_point(centres[:, wide] / self.widths[wide], 0.5, p=np.inf, return_length=True)
        counts = 2 ** np.ceil(np.log2(np.clip(_NODES_PER_SITE * inside, _FEWEST_NODES, _MOST_NODES))).astype(int)
        block = np.repeat(np.arange(len(centres)), counts)
        number = np.arange(len(block)) - (counts.cumsum() - counts)[block]
        unit_box = qmc.Sobol(wide.sum(), scramble=False).random(_MOST_NODES)
        nodes = centres[block].astype(float)
        nodes[:, wide] += (unit_box[number] + 0.5 / counts[block, None] - 0.5) * self.widths[wide]
        return block, nodes


def rectangles(centres: NDArray[np.floating], widths: NDArray[np.floating], spherical: bool) -> Shapes:
    """Return the block around each point of a map as a polygon, or None for a point that is missing."""
    lower, upper = centres - widths / 2, centres + widths / 2
    if spherical:
        lower[:, 1], upper[:, 1] = np.maximum(lower[:, 1], -90), np.minimum(upper[:, 1], 90)
    return shapely.box(*lower.T, *upper.T)
