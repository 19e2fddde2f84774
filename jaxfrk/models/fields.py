"""The covariance of a fitted field between one point and others, from which a summary reads its range."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxfrk.basis.abstract import AbstractBasis, evaluated
from jaxfrk.linalg.compiling import Program
from jaxfrk.priors.abstract import AbstractPrior, traced_terms

_AT_ONCE = 256  # points, as for the starting values, whose program then serves


class FieldCovariance(NamedTuple):
    """The covariance of a field between a `centre` and other points.

    Attributes:
        centre: The coordinates that the field reads: a place, and any time or variable.
        at: From rows of such coordinates to their covariances with the centre.
        unbounded: Whether that holds far beyond the data, as a formula does and a basis does not.
    """

    centre: np.ndarray
    at: Callable[[np.ndarray], np.ndarray]
    unbounded: bool = False


def basis_covariance(basis: AbstractBasis, prior: AbstractPrior, centre: np.ndarray) -> FieldCovariance:
    """Return the covariance of the field of a basis with random coefficients, on the host."""
    from scipy.sparse.linalg import splu  # slow to import

    def rows(coords: np.ndarray) -> list[np.ndarray]:
        padded = np.resize(coords, (len(coords) + -len(coords) % _AT_ONCE, coords.shape[1]))
        parts = [evaluated(basis, part) for part in np.split(padded, len(padded) // _AT_ONCE)]
        return [np.concatenate(each)[: len(coords)] for each in zip(*parts, strict=True)]

    first, second, term, weight = map(np.asarray, traced_terms(prior))
    entries = np.asarray(Program(type(prior).coefficients, light=True)(prior), float)[term] * weight
    half = scipy.sparse.csc_array((entries / (1 + (first == second)), (first, second)), (prior.size,) * 2)
    index, value = rows(centre[None])
    factor = splu(half + half.T, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    column = factor.solve(np.bincount(index[0], value[0], prior.size))

    def at(coords: np.ndarray) -> np.ndarray:
        index, value = rows(coords)
        return np.sum(column[index] * value, axis=1)

    return FieldCovariance(centre, at)
