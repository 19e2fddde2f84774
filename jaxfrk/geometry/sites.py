"""Host geometry of point sets: which points coincide, and how far apart they lie."""

import math

import numpy as np
from numpy.typing import NDArray

_NEIGHBOURS = 4
_SAMPLE = 5000


def label_sites(coords: NDArray[np.floating]) -> tuple[NDArray[np.integer], NDArray[np.integer]]:
    """Number the distinct points in order of first appearance.

    Returns:
        The row where each first appears, and each row's number.
    """
    order = np.lexsort(coords.T)
    ordered = coords[order]
    new = np.ones(len(coords), bool)
    new[1:] = np.any(ordered[1:] != ordered[:-1], axis=1)
    earliest = np.empty(len(coords), np.int32)
    earliest[order] = order[new][np.cumsum(new) - 1]
    is_first = earliest == np.arange(len(coords))
    return np.flatnonzero(is_first), (np.cumsum(is_first, dtype=np.int32) - 1)[earliest]


def typical_spacing(sites: NDArray[np.floating]) -> float:
    """Return the side of the cell that a typical one of these distinct sites has to itself.

    It is the median over sites, so for clustered data it describes the clusters, not the gaps.
    """
    from scipy.spatial import KDTree  # slow to import, and prediction does not need it

    count, d = sites.shape
    neighbours = min(_NEIGHBOURS, count - 1)
    sample = sites[np.lexsort(sites.T)[:: max(count // _SAMPLE, 1)]]
    distance = KDTree(sites, balanced_tree=False).query(sample, [neighbours + 1])[0]
    ball = math.pi ** (d / 2) / math.gamma(d / 2 + 1)
    return float(np.median(distance)) * (ball / neighbours) ** (1 / d)
