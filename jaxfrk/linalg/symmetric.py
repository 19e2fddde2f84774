"""Small symmetric matrices, on the host or on a device: the shapes of anisotropy, and correlations."""

import functools
import itertools
from typing import Any

import numpy as np

from jaxfrk.linalg.arrays import namespace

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


def correlation_root(angles: Any, size: int) -> Any:
    """Return the lower Cholesky factor for each last axis of size (size − 1) / 2 numbers.

    Zeros give the identity, and for two variables the correlation is the tanh of the one number.
    """
    xp, (rows, columns) = namespace(angles), np.tril_indices(size, -1)
    places = np.zeros((size, size), np.int32)
    places[rows, columns] = 1 + np.arange(len(rows))
    lower = xp.concatenate([xp.zeros((*angles.shape[:-1], 1), angles.dtype), xp.sinh(angles)], axis=-1)[..., places]
    lower = lower + xp.broadcast_to(np.eye(size, dtype=angles.dtype), lower.shape)
    return lower / xp.sqrt(xp.sum(lower**2, axis=-1, keepdims=True))


def angles_of(correlation: np.ndarray) -> np.ndarray:
    """Return, on the host, the numbers behind a correlation matrix."""
    root = np.linalg.cholesky(correlation)
    return np.arcsinh((root / root.diagonal()[:, None])[np.tril_indices(len(root), -1)])


def gram(roots: Any) -> Any:
    """Multiply each small matrix by its transpose."""
    return (roots[..., :, None, :] * roots[..., None, :, :]).sum(axis=-1)
