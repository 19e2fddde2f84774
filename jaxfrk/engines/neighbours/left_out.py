"""Each measurement given all the others, from the inverse D⁻¹ of the covariance of the sites."""

import numpy as np
from jaxtyping import Float

from jaxfrk.engines.neighbours.sites import OrderedSites
from jaxfrk.engines.neighbours.trend import Solved
from jaxfrk.linalg.arrays import AnyArray
from jaxfrk.models.data import Data
from jaxfrk.models.left_out import LeftOut, Pulls


def left_out(
    data: Data,
    sites: OrderedSites,
    error: float,
    pulls: Float[np.ndarray, "sites c+1"],
    solved: Solved,
    start: AnyArray,
) -> LeftOut:
    """Carry the pulls of the sites to their measurements, and integrate the basis and the trend out.

    `error` is σ²_ε, and `start` the β from which the last column of the sites is the residual.
    """
    rank, posterior = np.asarray(sites.rank), solved.posterior
    pulled, diagonal = pulls[rank, :-1], pulls[rank, -1]
    squares = np.ones(len(rank)) if data.std is None else np.asarray(data.std, float) ** 2
    errors = error * squares
    if sites.repeats.count:  # a row at a site that others share has the scatter about their mean too
        share, repeated = np.asarray(sites.rows.error)[rank] / squares, np.bincount(rank)[rank] > 1
        pulled = share[:, None] * pulled + (repeated / errors)[:, None] * np.asarray(
            sites.measured - sites.columns[rank]
        )
        diagonal = share**2 * diagonal + repeated * (1 - share) / errors
    r, p = posterior.gain.shape
    of_basis, of_trend = pulled[:, :r], pulled[:, r : r + p]
    residual = pulled[:, -1] - of_basis @ posterior.mean - of_trend @ (posterior.beta - start)
    columns = np.column_stack([of_trend - of_basis @ posterior.gain, residual]).astype(pulls.dtype)
    diagonal = diagonal - np.sum(of_basis @ posterior.covariance * of_basis, axis=1)
    return LeftOut.of(data.response, Pulls(columns, diagonal, errors), solved.least_squares_covariance)
