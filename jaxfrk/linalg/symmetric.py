"""Small symmetric matrices, on the host or on a device: the shapes of anisotropy."""

import functools
import itertools
from typing import Any

import numpy as np

_SQUARINGS = 4


@functools.cache
def traceless(d: int) -> np.ndarray:
    """Return an orthonormal basis: Helmert's contrasts, of which the last sets the last axis apart, and the pairs."""
    eye = np.eye(d)
    found = [np.diag(eye[:k].sum(axis=0) - k * eye[k]) for k in range(1, d)]
    found += [np.outer(eye[i], eye[j]) + np.outer(eye[j], eye[i]) for i, j in itertools.combinations(range(d), 2)]
    return np.reshape([each / np.linalg.norm(each) for each in found], (-1, d, d))


def exponential(matrices: Any) -> Any:
    """Return a close approximation of that of each matrix, which is always positive definite."""
    step = matrices / 2**_SQUARINGS
    power = np.eye(step.shape[1], dtype=step.dtype)[None] + step + squared(step) / 2
    for _ in range(_SQUARINGS):
        power = squared(power)
    return power


def squared(matrices: Any) -> Any:
    """Multiply each matrix by itself."""
    return (matrices[:, :, :, None] * matrices[:, None]).sum(axis=2)
