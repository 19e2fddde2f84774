"""Where a posterior lies and how wide it is, in the few variables that its coordinates have not standardised."""

from collections.abc import Callable

import numpy as np

_BOUND = 6.0  # on variables whose priors are about standard normal
_FIRST_STEP, _PASSES = 0.1, 3
_WIDEST = 1.0  # standard deviation

Slope = Callable[[np.ndarray], tuple[float, np.ndarray]]


def mode_and_root(potential: Slope, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest point of a potential, which gives its gradient too, and a root of the covariance around that.

    The curvature is the average over a standard deviation either way, so that it serves a skewed posterior too.
    """
    from scipy.optimize import minimize  # slow to import

    def finite(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = potential(x)
        return (value, gradient) if np.isfinite(value + gradient.sum()) else (1e30, np.zeros(len(x)))

    bounds = list(zip(first - _BOUND, first + _BOUND, strict=True))
    mode = minimize(finite, first, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxfun": 200}).x
    steps = _FIRST_STEP * np.eye(len(mode))
    for _ in range(_PASSES):
        changes = np.array([finite(mode + step)[1] - finite(mode - step)[1] for step in steps.T]).T / 2
        curvature = changes @ np.linalg.inv(steps)
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        steps = vectors / np.sqrt(np.maximum(values, _WIDEST**-2))
    return mode, steps
