import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfrk.inference.ascent import ascend


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_gain_below_the_rounding_of_the_function_is_still_taken(dtype):
    top, curvature = np.array([0.003, -0.002], dtype), np.array([40, 5], dtype)

    def function(x):
        error = jnp.any(x != 0) * 4 * np.spacing(dtype(1000))  # the start happens to be rounded up
        return 1000 - error - jnp.sum(curvature * (x - top) ** 2) / 2

    assert_allclose(ascend(function, jnp.zeros(2, dtype), jnp.ones(2, dtype), 12), top, rtol=0.01)


def test_it_stops_at_a_bound_and_before_values_that_are_not_numbers():
    def function(x):
        return x[0] + jnp.log(0.5 - x[1]) + 10 * x[1]

    assert_allclose(ascend(function, jnp.zeros(2), jnp.full(2, 2.0), 40), [2, 0.4], atol=1e-4)
