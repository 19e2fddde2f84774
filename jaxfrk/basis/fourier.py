"""Sines and cosines."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.typing import NDArray

from jaxfrk.basis.abstract import AbstractBasis, Row, Shortfall, check_axes, whole_row
from jaxfrk.linalg.arrays import like, matmul


class Fourier(AbstractBasis):
    """The waves that are periodic on a box, and zero outside it. Each octave is a resolution, highest first.

    The squares of each resolution sum to 1, so independent coefficients give a stationary field.
    """

    lower: tuple[float, ...] = eqx.field(static=True)
    upper: tuple[float, ...] = eqx.field(static=True)
    frequencies: int = eqx.field(static=True)

    def __init__(self, lower: ArrayLike, upper: ArrayLike, frequencies: int):
        """Take the corners of the box, and the most periods along its longest side."""
        self.lower, self.upper = (tuple(np.atleast_1d(np.asarray(corner, float)).tolist()) for corner in (lower, upper))
        self.frequencies = int(frequencies)
        if self.frequencies < 1 or not np.all(np.less(self.lower, self.upper)):
            raise ValueError("A Fourier basis needs `lower` below `upper`, and at least one frequency.")

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(2 * len(band) for band in self._bands())

    def __call__(self, point: Float[Array, " d"]) -> Row:
        bands, inside = self._bands(), self.shortfall(point).coverage
        phase = matmul(like(2 * np.pi * np.concatenate(bands), point), point - like(self.lower, point))
        amplitude = like(np.concatenate([np.full(len(band), len(band) ** -0.5) for band in bands]), point) * inside
        return whole_row(jnp.column_stack([amplitude * jnp.cos(phase), amplitude * jnp.sin(phase)]).ravel())

    def shortfall(self, point: Float[Array, " d"]) -> Shortfall:
        check_axes(point, len(self.lower))
        inside = jnp.all((point >= like(self.lower, point)) & (point <= like(self.upper, point)))
        return Shortfall.of(like(inside, point), len(self.sizes))

    def _bands(self) -> list[NDArray[np.floating]]:
        """Return the wave vectors of each octave, of each opposite pair one."""
        extent, most = np.subtract(self.upper, self.lower), self.frequencies
        cycles = np.indices([2 * most + 1] * len(extent)).reshape(len(extent), -1).T - most
        waves = cycles[len(cycles) // 2 + 1 :] / extent
        length = np.linalg.norm(waves, axis=1) * extent.max() * (1 - 1e-9)
        waves, octave = waves[length <= most], np.frexp(length[length <= most] / most)[1]
        return [waves[octave == value] for value in np.unique(octave)[::-1]]
