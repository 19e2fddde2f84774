"""Whether the lattices of a fit should be fitted again, with anisotropy in any direction.

That needs a second factorisation at every step, and another program. So a score test comes first, which needs neither.
"""

import itertools
import math
from typing import Any

import jax
import numpy as np
import scipy.sparse

from jaxfrk.defaults.lattices import splines_of
from jaxfrk.engines.lattices.model import Model
from jaxfrk.inference.loop import Estimate
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.static import replaced
from jaxfrk.priors.abstract import AbstractPrior
from jaxfrk.priors.blocks import Blocks
from jaxfrk.priors.lattice import GRAIN_SPREAD, Lattice, differences

LEAD = 3.0  # in log-likelihood, that a grain must add
_PROMISED = 2.5  # and that the test must promise
_PER_ROW, _FREE_ROWS = 0.01, 1500  # further, so that a large fit is not repeated for under 1% in its scores
_LEAST_RATIO = 1.25  # of the ranges along two diagonals; less does nothing for a map


def with_grain(start: Model, fitted: Estimate, rows: int) -> tuple[Model, np.ndarray] | None:
    """Return a start with a grain, and how far to move its prior and noise at once, if the fit calls for one."""
    found, model = _lattice(fitted.model.prior), fitted.model
    if found is None or splines_of(model.basis) is None or fitted.covariance is None or len(found[0].shapes[0]) < 2:
        return None
    lattice, first, before = found
    scores = _scores(fitted, lattice, first)
    step = scores / (_information(fitted, lattice, before) + GRAIN_SPREAD**-2)
    needed = _PROMISED + _PER_ROW * max(rows - _FREE_ROWS, 0)
    if not (scores @ step / 2 > needed and np.linalg.norm(step) / math.sqrt(2) > math.log(_LEAST_RATIO)):
        return None
    grain = np.r_[np.zeros(len(lattice.shapes[0]) - 1), np.clip(step, -1, 1)]
    start = replaced(start, prior=_changed(start.prior, Lattice.rotatable))
    moved = _changed(model.prior, lambda part: replaced(part, grain=grain))
    noise = model.noise if jax.tree.leaves(start.noise) else None
    both = (jax.tree.leaves(each) for each in ((moved, noise), (start.prior, start.noise)))
    return start, np.concatenate([np.ravel(after - before) for after, before in zip(*both, strict=True)])


def _lattice(prior: AbstractPrior) -> tuple[Lattice, int, int] | None:
    """Return the whole lattices, and the numbers of coefficients and of resolutions before them."""
    if not isinstance(prior, Blocks):
        return (prior, 0, 0) if isinstance(prior, Lattice) else None
    for k, part in enumerate(prior.priors):
        if (found := _lattice(part)) is not None:
            before = [size for each in prior.priors[:k] for size in each.sizes]
            return found[0], found[1] + sum(before), found[2] + len(before)
    return None


def _changed(prior: AbstractPrior, change: Any) -> AbstractPrior:
    def is_lattice(part: Any) -> bool:
        return isinstance(part, Lattice)

    return jax.tree.map(lambda part: change(part) if is_lattice(part) else part, prior, is_leaf=is_lattice)


def _scores(fitted: Estimate, lattice: Lattice, first: int) -> np.ndarray:
    """Return the likelihood's derivative in the grain, for each pair of axes. By symmetry log|Q| has none."""
    pattern, posterior, d = fitted.model.planner().pattern, fitted.posterior, len(lattice.shapes[0])
    rows, columns = np.asarray(pattern.rows), np.asarray(pattern.columns)
    moments = (posterior.covariance + posterior.mean[rows] * posterior.mean[columns]) * np.where(rows == columns, 1, 2)
    moments, total = scipy.sparse.csr_array((moments, (rows, columns)), (pattern.size,) * 2), np.zeros(d * (d - 1) // 2)
    for shape, weights, scale, m in zip(lattice.shapes, *jax.device_get(_numbers(lattice)), strict=True):
        own, factors = slice(first, first := first + math.prod(shape)), differences(shape, True)
        shifted, among = sum(weight * x for weight, x in zip(weights, factors, strict=False)), moments[own, own]
        for k, (i, j) in enumerate(itertools.combinations(range(1, d + 1), 2)):
            mixed = factors[d + 1 + k] * (weights[i] + weights[j]) / math.sqrt(8)
            total[k] -= scale / 2 * among.multiply(m * (mixed @ shifted + shifted @ mixed) + (1 - m) * mixed).sum()
    return total


def _information(fitted: Estimate, lattice: Lattice, before: int) -> float:
    """Return that of a grain, which is about that of the anisotropy along the axes."""
    total = 0.0
    for level in range(before + 1, before + len(lattice.shapes) + 1):
        both = [fitted.names.index(f"resolution {level}: range in cells, axis {axis}") for axis in (1, 2)]
        contrast = math.sqrt(2) * np.array([1, -1]) / fitted.values[both]
        variance = contrast @ np.asarray(fitted.covariance)[np.ix_(both, both)] @ contrast
        total += max(1 / variance - lattice.anisotropy_spread**-2, 0)
    return total


@program(light=True)
def _numbers(lattice: Lattice) -> tuple[jax.Array, ...]:
    return lattice.weights(), lattice.scales(), jax.nn.sigmoid(lattice.logit_smoothness)
