"""Noticing that close rows, on tracks or in clusters, have taken a covariate's effect for the field.

A covariate that is measured with noise explains nothing between close rows. With enough of those the likelihood drops
its slope, and lets a large field take over, which then fails in the gaps. Beside such a field not even the far-apart
sites seem to disagree with the trend. So they are asked by a fit of their own.
"""

import numpy as np

from jaxfrk.engines.neighbours.conditioned import ByNeighbours
from jaxfrk.engines.neighbours.likelihood import FAR_APART
from jaxfrk.engines.neighbours.trend import BEYOND_CHANCE
from jaxfrk.linalg.arrays import generator

_PROBES = 256


def disagree(difference: np.ndarray, covariance: np.ndarray) -> bool:
    """Say whether two estimates of the trend differ by far more than chance, given the covariance of that."""
    return bool(difference @ np.linalg.lstsq(covariance, difference)[0] > BEYOND_CHANCE + len(difference))


def is_mostly_gaps(given: ByNeighbours) -> bool:
    """Say whether a usual place in the box of the sites is further from all than the far-apart ones from each other."""
    from scipy.spatial import KDTree  # slow to import

    sites = given.search.mapped(given.sites.rows.points[: given.sites.count])[-1]
    probes = generator(0).random((_PROBES, sites.shape[1])) * sites.max(axis=0)[None]
    spacing = KDTree(sites[:FAR_APART]).query(sites[:FAR_APART], [2])[0]
    return bool(np.median(KDTree(sites, balanced_tree=False).query(probes)[0]) > np.median(spacing))
