"""What a field of quadratic B-splines would have varied by within a cell, were the cells finer.

That is taken to be as much as it varies from one cell to the next: the variance of the white noise that has the same
second differences over one of the finest cells, on average over places and axes.
"""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.priors.abstract import AbstractPrior
from jaxfrk.priors.blocks import Blocks
from jaxfrk.priors.independent import Independent
from jaxfrk.priors.lattice import Lattice
from jaxfrk.priors.serial import Serial
from jaxfrk.priors.varying_range import VaryingRange
from jaxfrk.priors.varying_variance import VaryingVariance

_LAGS = np.arange(-5, 6)  # cells


def has_roughness(prior: AbstractPrior) -> bool:
    """Say whether it is known for this prior."""
    return all(isinstance(part, Lattice | Independent) for part in _parts(prior))


def roughness(prior: AbstractPrior, strides: Sequence[int], axes: int) -> Float[Array, ""]:
    """Return it for lattices of these strides, which are the prior's first resolutions."""
    found = []
    for part in _parts(prior):
        own, strides = strides[: len(part.sizes)], strides[len(part.sizes) :]
        if own and isinstance(part, Lattice):
            found.append(part.filtered(functools.partial(_response, own)))
        elif own:
            white = [_second_differences(stride)[5] * _overlap(0.0)[5] ** (axes - 1) for stride in own]
            found.append(part.variance() * np.array(white, part.variance().dtype))
    return jnp.sum(jnp.concatenate(found))


def _parts(prior: AbstractPrior) -> list[AbstractPrior]:
    if isinstance(prior, Serial):
        return _parts(prior.space)
    if isinstance(prior, VaryingRange | VaryingVariance):
        return _parts(prior.prior)
    return [part for each in prior.priors for part in _parts(each)] if isinstance(prior, Blocks) else [prior]


def _response(strides: Sequence[int], frequencies: list[np.ndarray]) -> np.ndarray:
    waves = [np.cos(each[..., None] * _LAGS) for each in frequencies]
    along = np.array(list(map(_second_differences, strides))).reshape(len(strides), *[1] * len(waves), -1)
    across = [wave @ _overlap(0.0) for wave in waves]
    ratios = (np.sum(wave * along, axis=-1) / own for wave, own in zip(waves, across, strict=True))
    return np.asarray(math.prod(across) * sum(ratios) / len(waves))


def _second_differences(stride: int) -> np.ndarray:
    """Return a sixth of the mean product of those of two functions, at each lag."""
    return (6 * _overlap(0.0) - 8 * _overlap(1 / stride) + 2 * _overlap(2 / stride)) / 6


def _overlap(shift: float) -> np.ndarray:
    """Return the integral of the product of two functions, which is a quintic B-spline, at each lag plus a shift."""
    rest = 3 - np.abs(_LAGS + shift)
    return np.maximum(rest[:, None] - np.arange(3)[None], 0) ** 5 @ np.array([1, -6, 15]) / 120
