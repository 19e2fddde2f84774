"""A pilot fit to a window of a large lattice, whose parameters spare the whole map its first steps.

The window has the same cells, so the parameters mean the same.
"""

from typing import Any

import jax
import numpy as np

from jaxfrk.basis.splines import Splines
from jaxfrk.engines.lattices.model import Model
from jaxfrk.inference.loop import Estimate, Status
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data
from jaxfrk.priors.lattice import Lattice

_FEWEST_FUNCTIONS = 30_000  # below which the steps that it spares cost less than its compilation
_CELLS = 40
_FEWEST_ROWS = 1000


def window(model: Model, data: Data) -> tuple[Model, Data] | None:
    """Return the pilot's model and data, if it is worth having: of the fuller windows, one of typical roughness."""
    basis, prior = model.basis, model.prior
    if not (type(basis) is Splines and type(prior) is Lattice and model.family is None):
        return None
    if basis.size < _FEWEST_FUNCTIONS or data.coords.shape[1] != 2 or any(grid.kept for grid in basis.grids):
        return None
    cells = np.maximum((data.places - basis.origin) // basis.spacing, 0).astype(int)
    corners, tile = np.unique(cells // _CELLS @ [2**20, 1], return_inverse=True)
    order, counts = np.lexsort(cells.T), np.bincount(tile)
    residuals = np.asarray(data.less_offset - (0 if data.covariates is None else data.covariates @ model.beta))
    roughness = np.bincount(tile[order][1:], np.diff(residuals[order]) ** 2, len(counts)) / counts
    typical = np.average(roughness, weights=counts)
    chosen = np.argmin(np.where(counts >= np.median(counts), np.abs(roughness - typical), np.inf))
    if counts[chosen] < _FEWEST_ROWS:
        return None
    lower = basis.origin + np.array(divmod(corners[chosen], 2**20)) * _CELLS * basis.spacing
    own = Splines.covering(lower, lower + _CELLS * basis.spacing, basis.spacing, [grid.stride for grid in basis.grids])
    start = replaced(model, basis=own, prior=replaced(prior, shapes=tuple(grid.shape for grid in own.grids)))
    return replaced(start, solver="sparse"), data.taken(np.flatnonzero(tile == chosen))


def shift(start: Model, found: Estimate) -> Any:
    """Return how far the pilot moved the noise and the finest lattice, as the x of an objective."""
    if found.status == Status.NOT_FINITE:
        return None
    before, after = (jax.tree.leaves((model.prior, model.noise)) for model in (start, found.model))
    moves = [np.array(b - a, ndmin=1) for a, b in zip(before, after, strict=True)]
    for move in moves[: len(jax.tree.leaves(start.prior))]:
        move[1:] = 0  # a window holds too little of the coarser ones
    return np.concatenate([move.ravel() for move in moves])
