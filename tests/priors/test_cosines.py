import jax
import numpy as np
import pytest
import scipy.fft
from numpy.testing import assert_allclose

from jaxfrk.priors.cosines import cosine_transform


@pytest.mark.parametrize("count", [1, 7, 128, 129, 1024, 1031, 60_013])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 1e-4)])
def test_it_is_the_transform_of_scipy(count, dtype, tolerance):
    x = np.random.default_rng(count).normal(size=(2, count, 3)).astype(dtype)
    found = jax.jit(cosine_transform, static_argnums=1)(x, 1)
    assert found.dtype == dtype
    assert_allclose(found, scipy.fft.dct(x.astype(float), axis=1, norm="ortho"), atol=tolerance)
