"""The rows of Σ⁻¹ that leaving out needs, on the host: exactly for few sites, and otherwise from D⁻¹ = B'F⁻¹B."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from jaxfrk.engines.neighbours.blocks import Whitened
from jaxfrk.engines.neighbours.kriging import ALL_SITES, Kriging
from jaxfrk.models.data import Data, trend_columns
from jaxfrk.models.left_out import Pulls
from jaxfrk.models.posterior import Posterior

_FEW_SITES = 6144  # up to which blocks as wide as those of prediction take less time than another program
_AT_ONCE = 2**16  # blocks


def neighbour_pulls(
    model: Any, data: Data, posterior: Posterior, kriging: Kriging, whitened: Whitened | None
) -> tuple[Pulls, np.ndarray]:
    """Return them, and the covariance of β that goes with them. The sites may have been whitened."""
    sites, r = kriging.reduced.rows, model.basis.size
    if len(sites.label) <= ALL_SITES and not r:
        root = scipy.linalg.lapack.dtrtri(kriging.exact_factor(), overwrite_c=True)[0]
        columns = root.T @ sites.columns
        pulled, diagonal = root @ columns, np.einsum("ij,ij->i", root, root)
    else:
        width = kriging.around if len(sites.label) <= _FEW_SITES and not r else model.neighbours
        index, columns, weights = whitened or model.whitened(
            kriging.reduced, kriging.reduced.blocks(model.scales, width)
        )
        pulled, diagonal = np.zeros(columns.shape), np.zeros(len(index))
        for part in np.array_split(np.arange(len(index)), 1 + len(index) // _AT_ONCE):
            own, places = np.where(index[part] < 0, 0, weights[part]).ravel(), np.maximum(index[part], 0).ravel()
            starts = np.arange(len(part) + 1) * index.shape[1]
            pulled += scipy.sparse.csc_array((own, places, starts), (len(index), len(part))) @ columns[part]
            diagonal += np.bincount(places, own**2, len(index))
    smooth, pulled = pulled[:, :r], pulled[:, r:]
    covariance = np.asarray(posterior.covariance)
    reach = covariance @ (columns[:, :r].T @ columns[:, r:])
    pulled, diagonal = pulled - smooth @ reach, diagonal - np.sum(smooth @ covariance * smooth, axis=1)

    # A row at a site that others share has the scatter about their mean too.
    place = np.argsort(sites.label)[slice(None) if data.site is None else data.site]
    squares = np.ones(len(place)) if data.std is None else np.asarray(data.std, float) ** 2
    error, share = kriging.kernel.noise[1] * squares, sites.error[place] / squares
    pulled, diagonal = pulled[place], diagonal[place]
    rows = np.asarray(trend_columns(data, model.beta))
    if data.site is not None:
        repeated = np.bincount(place)[place] > 1
        pulled = share[:, None] * pulled + repeated[:, None] * (rows - sites.columns[place]) / error[:, None]
        diagonal = share**2 * diagonal + repeated * (1 - share) / error
    covariance = np.linalg.inv(rows[:, :-1].T @ pulled[:, :-1])
    pulled[:, -1] -= pulled[:, :-1] @ (covariance @ (rows[:, :-1].T @ pulled[:, -1]))
    return Pulls(pulled.astype(sites.points.dtype), diagonal, error), covariance
