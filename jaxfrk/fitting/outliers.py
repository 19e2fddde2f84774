"""Gross outliers: the few rows that the others predict far worse than they do any of the rest."""

import numpy as np
from numpy.typing import NDArray

_USUAL = 0.98  # the quantile of the sizes of the residuals that they are compared with
_GROSS = 5.0  # times that: about twelve standard deviations of a normal distribution
_FEWEST_USUAL = 3  # rows above that quantile, so that it is no outlier itself


def largest_usual(standardised: np.ndarray) -> float:
    """Return the size of standardised residual that all but a few rows stay within."""
    sizes = np.abs(standardised[np.isfinite(standardised)])
    return float(np.sort(sizes)[int(min(_USUAL, 1 - _FEWEST_USUAL / len(sizes)) * (len(sizes) - 1))])


def is_gross(standardised: np.ndarray) -> NDArray[np.bool_]:
    """Mark the standardised leave-one-out residuals that are several times the size of all but a few."""
    return np.abs(standardised) > _GROSS * largest_usual(standardised)
