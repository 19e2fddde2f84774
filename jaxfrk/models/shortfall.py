"""The part of a field that a basis stands for but cannot carry, as beyond its reach."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.basis.abstract import Shortfall
from jaxfrk.linalg.arrays import matmul
from jaxfrk.models.abstract import AbstractModel


def missed_variance(model: AbstractModel, shortfall: Shortfall) -> Float[Array, " n"]:
    """Return the variation that a resolution stands for where it has no functions."""
    variances = model.prior.variance()
    shares = _shares(model.basis.sizes, model.prior.sizes).astype(variances.dtype)
    missed = jnp.where(shortfall.variance > 16 * jnp.finfo(variances.dtype).eps, shortfall.variance, 0)  # not rounding
    return matmul(missed, matmul(shares, variances))


def _shares(basis: tuple[int, ...], prior: tuple[int, ...]) -> np.ndarray:
    """Return the fraction of each resolution of the basis that lies in each block of the prior."""
    a, b = np.cumsum((0, *basis))[:, None], np.cumsum((0, *prior))[None]
    return np.maximum(np.minimum(a[1:], b[:, 1:]) - np.maximum(a[:-1], b[:, :-1]), 0) / np.diff(a, axis=0)
