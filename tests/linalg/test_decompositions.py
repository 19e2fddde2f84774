import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxfrk.linalg.decompositions import inverse_cholesky


def test_a_hessian_passes_through_a_decomposition_in_a_loop():
    shapes = np.array([[[2.0, 1], [1, 2]], [[1, 0], [0, 3]]])

    def log_determinants(x):
        def step(total, shape):
            return total - 2 * jnp.log(jnp.diagonal(inverse_cholesky(x[0] * shape + x[1] * np.eye(2)))).sum(), None

        return jax.lax.scan(step, 0.0, shapes)[0]

    x, slopes = np.array([0.5, 2.0]), np.c_[np.linalg.eigvalsh(shapes).ravel(), np.ones(4)]
    assert_allclose(jax.jit(jax.hessian(log_determinants))(x), -slopes.T / (slopes @ x) ** 2 @ slopes, rtol=1e-10)
