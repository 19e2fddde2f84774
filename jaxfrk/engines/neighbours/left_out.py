"""Each measurement given all the others, from the inverse D⁻¹ of the covariance of the sites."""

import jax
import numpy as np
from jaxtyping import Float

from jaxfrk.engines.neighbours.sites import OrderedSites
from jaxfrk.engines.neighbours.trend import Solved
from jaxfrk.linalg.arrays import AnyArray
from jaxfrk.models.data import Data
from jaxfrk.models.left_out import LeftOut, Pulls

_ROWS_AT_ONCE = 2**18


def left_out(
    data: Data,
    sites: OrderedSites,
    error: float | np.ndarray,
    pulls: Float[np.ndarray, "sites c+1"],
    solved: Solved,
    start: AnyArray,
) -> LeftOut:
    """Carry the pulls of the sites to their measurements, and integrate the basis and the trend out.

    `error` is σ²_ε, for all the measurements or for each.
    `start` is the β from which the last column of the sites is the residual.
    """
    ranks, posterior, (r, p) = np.asarray(sites.rank), solved.posterior, solved.posterior.gain.shape
    is_repeated = np.bincount(ranks) > 1 if np.any(sites.repeats.count) else None

    def of_rows(rows: slice) -> LeftOut:
        pulled, diagonal = pulls[rank := ranks[rows], :-1], pulls[rank, -1]
        squares = np.ones(len(rank)) if data.std is None else np.asarray(data.std[rows], float) ** 2
        errors = np.broadcast_to(error, len(ranks))[rows] * squares
        if is_repeated is not None:  # a row at a site that others share has the scatter about their mean too
            share, repeated = np.asarray(sites.rows.error)[rank] / squares, is_repeated[rank]
            scatter = np.asarray(sites.measured[rows] - sites.columns[rank])
            pulled = share[:, None] * pulled + (repeated / errors)[:, None] * scatter
            diagonal = share**2 * diagonal + repeated * (1 - share) / errors
        of_basis, of_trend = pulled[:, :r], pulled[:, r : r + p]
        residual = pulled[:, -1] - of_basis @ posterior.mean - of_trend @ (posterior.beta - start)
        columns = np.column_stack([of_trend - of_basis @ posterior.gain, residual]).astype(pulls.dtype)
        diagonal = diagonal - np.sum(of_basis @ posterior.covariance * of_basis, axis=1)
        return LeftOut.of(data.response[rows], Pulls(columns, diagonal, errors), solved.least_squares_covariance)

    parts = [of_rows(slice(first, first + _ROWS_AT_ONCE)) for first in range(0, len(ranks), _ROWS_AT_ONCE)]
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *each: np.concatenate(each), *parts)
