"""Telling a user that a kernel of their own is no covariance, before a fit can go wrong on it."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.errors import JaxfrkError
from jaxfrk.kernels.abstract import Kernel
from jaxfrk.kernels.parameters import FlatKernel
from jaxfrk.linalg.compiling import program

_SITES = 128  # spread over the data, and as many again that are near each other


def check_kernel(kernel: Kernel, points: Float[np.ndarray, "n d"], when: str) -> None:
    """Raise unless a kernel is finite, symmetric and positive definite at some of these points, with finite slopes."""
    spread = np.linspace(0, len(points) - 1, _SITES).astype(int)
    near = np.argsort(np.sum((points - points[:1]) ** 2, axis=1))[:_SITES]
    chosen = np.unique(np.r_[spread, near])
    matrix, slopes = _matrix_and_slopes(FlatKernel.of(kernel), points[np.resize(chosen, 2 * _SITES)])
    matrix, subject = np.asarray(matrix)[: len(chosen), : len(chosen)], f"The kernel {kernel.title}, {when},"
    if not np.isfinite(matrix).all():
        raise JaxfrkError(
            f"{subject} gives NaN or infinity for some pairs of sites. Look for a division by zero, as at a distance of"
            " zero, or for the log or the root of a negative number."
        )
    if not np.isfinite(slopes).all():
        raise JaxfrkError(
            f"{subject} has a derivative that is NaN. A square root or a norm has none at a distance of zero: write"
            " jnp.sqrt(square + 1e-30)."
        )
    rounding = np.finfo(matrix.dtype).eps ** 0.5 * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > rounding:
        raise JaxfrkError(f"{subject} is not symmetric. It must give the same for (a, b) as for (b, a).")
    if (least := np.linalg.eigvalsh(matrix.astype(float))[0]) < -rounding or matrix.diagonal().max() <= 0:
        raise JaxfrkError(
            f"{subject} is not positive definite: among {len(chosen)} of the sites it gives some sum of values the"
            f" variance {least:.3g}. Use a valid covariance function for {points.shape[1]} axes. Sums and products of"
            " valid ones are valid."
        )


@program(light=True)
def _matrix_and_slopes(flat: FlatKernel, points: Array) -> tuple[Array, Array]:
    def matrix(flat: FlatKernel) -> Array:
        return jax.vmap(jax.vmap(flat.kernel(), (None, 0)), (0, None))(points, points)

    values, pull = jax.vjp(matrix, flat)
    if values.ndim != 2:
        raise ValueError(f"A kernel must return one number for two points, not an array of shape {values.shape[2:]}.")
    return values, pull(jnp.ones_like(values))[0].values
