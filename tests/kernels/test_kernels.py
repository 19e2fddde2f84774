"""Kernels against their formulas, and a user's own under every transformation."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.spatial.distance import cdist

from jaxfrk import JaxfrkError, core
from jaxfrk.kernels import Kernel, Matern, Periodic, SquaredExponential

POINTS = np.random.default_rng(0).random((20, 3))
DATA = core.Data(POINTS, np.sin(4 * POINTS.sum(axis=1)))


class RationalQuadratic(Kernel):
    """It has a parameter, a whole number, a function and a static field."""

    log_range: jax.Array
    power: int = 2
    squash: callable = jnp.reciprocal
    variance: float = eqx.field(static=True, default=1.0)

    def __call__(self, a, b):
        return self.variance * self.squash(1 + jnp.sum((a - b) ** 2) / jnp.exp(2 * self.log_range)) ** self.power


def matrix(kernel, points=POINTS):
    return jax.vmap(jax.vmap(kernel, (None, 0)), (0, None))(points, points)


def likelihood(kernel):
    return core.log_likelihood(core.Vecchia(kernel, core.Noise(error=0.1), tile=2), DATA)


def dense(covariance):
    return stats.multivariate_normal(cov=covariance + 0.1 * np.eye(20)).logpdf(DATA.response)


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
def test_matern_is_the_bessel_formula(smoothness):
    ranges = np.array([0.2, 0.5, 3.0])
    h = (2 * smoothness) ** 0.5 * cdist(POINTS / ranges, POINTS / ranges) + 1e-12
    expected = 3 * 2 ** (1 - smoothness) / special.gamma(smoothness) * h**smoothness * special.kv(smoothness, h)
    assert_allclose(matrix(Matern(smoothness, 3.0, ranges)), expected, rtol=1e-9)


def test_sums_and_products_read_their_own_axes():
    kernel = SquaredExponential(2.0, 0.4, axes=(0, 2)) * (Periodic(0.3, 1.0, 0.8, axes=1) + Matern(0.5, axes=-1))
    steps = np.abs(POINTS[:, None] - POINTS[None]).T
    season = np.exp(-2 * np.sin(np.pi * steps[1] / 0.3) ** 2 / 0.8**2)
    expected = 2 * np.exp(-(steps[0] ** 2 + steps[2] ** 2) / (2 * 0.4**2)) * (season + np.exp(-steps[2]))
    assert_allclose(matrix(kernel), expected, rtol=1e-10)
    assert kernel.title == "SquaredExponential * (Periodic + Matérn 1/2)"


def test_a_users_kernel_gets_axes_for_nothing():
    expected = (1 + cdist(POINTS[:, 1:], POINTS[:, 1:], "sqeuclidean")) ** -2
    assert_allclose(matrix(RationalQuadratic(jnp.zeros(()), axes=(1, 2))), expected)


def test_a_users_kernel_under_jit_vmap_and_grad():
    def expected(log_range):
        return dense((1 + cdist(POINTS, POINTS, "sqeuclidean") / np.exp(2 * log_range)) ** -2)

    logs = np.array([-1.0, -0.3])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda x: likelihood(RationalQuadratic(x)))))(logs)
    assert_allclose(values, [*map(expected, logs)], rtol=1e-9)
    assert_allclose(slopes, [(expected(x + 1e-5) - expected(x - 1e-5)) / 2e-5 for x in logs], rtol=1e-7)
    assert_allclose(likelihood(RationalQuadratic(logs[0])), values[0], rtol=1e-10)


def test_what_is_not_estimated_has_no_gradient():
    kernel = core.Scales(1.0, 0.3, [1.0, 2.0], axes=(0, 1)) + Periodic(0.7, axes=2)
    scales, season = jax.jit(jax.grad(likelihood))(kernel).parts
    assert not np.any(np.r_[scales.units, scales.search.ravel(), season.period])
    assert np.all(np.r_[scales.log_range, season.log_range])


def test_a_users_kernel_is_searched_in_its_own_metric():
    class Layered(Kernel):
        def __call__(self, a, b):
            return jnp.exp(-jnp.abs(a[0] - b[0]) / 100 - jnp.abs(a[1] - b[1]))

    stretch = np.asarray(Layered().search_spaces(np.ones((1, 3)))[0][0])
    assert 70 < stretch[1] / stretch[0] < 140
    assert stretch[2] == 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Matern(1.0), "0.5, 1.5 or 2.5; got 1.0"),
        (lambda: Matern("smooth"), "0.5, 1.5 or 2.5"),
        (lambda: Matern(1.5, range=0), "`range` must be positive"),
        (lambda: SquaredExponential(np.nan), "`variance` must be positive"),
        (lambda: Matern(1.5, [1, 2]), "one `variance`"),
        (lambda: Periodic([1, 2]), "one `period`"),
        (lambda: Matern(1.5, axes=[0.5]), "`axes` takes"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(JaxfrkError, match=message):
        make()
