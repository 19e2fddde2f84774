"""The cosine transform by real products alone, since a TPU has no complex128."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfrk.linalg.arrays import matmul, take

_TABULATED, _SHORT = 128, 1024  # lengths up to which the matrix is a constant, and up to which there is one
_PASSES = 3

Pair = tuple[Array, Array]  # the real and the imaginary part


def cosine_transform(x: Array, axis: int) -> Array:
    """Apply the orthonormal DCT-II along an axis."""
    x, k = jnp.moveaxis(x, axis, -1), np.arange(count := x.shape[axis], dtype=np.int32)
    if count <= _SHORT:
        xp, cosines = np if count <= _TABULATED else jnp, np.cos(np.pi / 2 * np.arange(4 * count) / count)
        angles = xp.outer(2 * k + 1, k) % (4 * count)
        found = matmul(x, cosines[angles].astype(x.dtype) if xp is np else take(jnp.asarray(cosines, x.dtype), angles))
    else:
        found = _by_chirps(x)
    scale = np.sqrt(np.where(k == 0, 1, 2) / count).astype(x.dtype)
    return jnp.moveaxis(found * jnp.broadcast_to(scale, x.shape), -1, axis)


def _by_chirps(x: Array) -> Array:
    """Write the sum as a convolution (Bluestein, 1970), whose length is a power of a short one."""
    count = x.shape[-1]
    side, k = math.ceil((2 * count) ** (1 / _PASSES)), np.arange(count, dtype=np.int64)
    length, chirp = side**_PASSES, np.exp(-0.5j * np.pi * (k**2 % (4 * count)) / count)
    response = np.fft.fft(np.r_[chirp, np.zeros(length - 2 * count + 1), chirp[:0:-1]].conj()) / length
    fourier = np.exp(-2j * np.pi * np.outer(np.arange(side), np.arange(side)) / side)
    twiddles = [
        np.exp(-2j * np.pi * np.outer(np.arange(side), np.arange(rest)) / (side * rest))
        for rest in side ** np.arange(_PASSES)[::-1]
    ]
    flat = jnp.pad(x.reshape(-1, count), [(0, 0), (0, length - count)])
    z = _times((flat, jnp.zeros_like(flat)), np.pad(chirp, (0, length - count)))
    for twiddle in twiddles:
        z = _times(_mixed(z, fourier, twiddle.shape), twiddle)
    z = _times(z, response.reshape((side,) * _PASSES).T.ravel())
    for twiddle in reversed(twiddles):
        z = _mixed(_times(z, twiddle.conj()), fourier.conj(), twiddle.shape)
    real, imaginary = (part.reshape(-1, length)[:, :count] for part in z)
    return _times((real, imaginary), chirp * np.exp(-0.5j * np.pi * k / count))[0].reshape(x.shape)


def _times(z: Pair, factor: np.ndarray) -> Pair:
    (a, b), (c, d) = (part.reshape(-1, *factor.shape) for part in z), _parts(factor[None], z)
    return a * c - b * d, a * d + b * c


def _mixed(z: Pair, matrix: np.ndarray, shape: tuple[int, ...]) -> Pair:
    (a, b), (c, d) = (part.reshape(-1, *shape) for part in z), _parts(matrix, z)
    return matmul(c, a) - matmul(d, b), matmul(d, a) + matmul(c, b)


def _parts(values: np.ndarray, like: Pair) -> tuple[np.ndarray, np.ndarray]:
    return values.real.astype(like[0].dtype), values.imag.astype(like[0].dtype)
