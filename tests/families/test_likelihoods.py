"""Each family's likelihood of one row, exact and censored, against an independent reference."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfrk import core
from tests import laplace_oracle, oracle

CONTINUOUS = [
    *(core.Tweedie(*each) for each in [(12, 1.58), (0.3, 1.1), (0.01, 1.5), (1, 1.95), (0.002, 1.9)]),
    *(core.StudentT(0.3, freedom) for freedom in (2.05, 7, 300)),
    *(core.Beta(phi) for phi in (0.002, 0.1, 3)),
    *(core.Gamma(phi) for phi in (0.001, 0.5, 15)),
    *(core.InverseGaussian(phi) for phi in (0.01, 4)),
    core.LogNormal(0.7),
    core.Normal(0.4),
    core.BoxCox(0.2, 0.1),
]
COUNTS = [core.ZeroInflatedPoisson(0.3), *(core.ZeroInflatedNegativeBinomial(phi, 0.05) for phi in (0.02, 0.1, 3))]
log_terms = jax.jit(core.Family.log_terms)


def rows(family, n=60):
    """Measurements, of which some lie far from their means."""
    rng = np.random.default_rng(0)
    latent, size = rng.normal(0.5, 0.8, n), np.ones(n) if isinstance(family, core.Beta) else rng.uniform(0.5, 9, n)
    response = laplace_oracle.draw(family, latent + rng.normal(0, 0.2, n), size, rng)
    return latent, size, response.clip(1e-12, 1 - 1e-12) if isinstance(family, core.Beta) else response


def name(family):
    return type(family).__name__


@pytest.mark.parametrize("family", CONTINUOUS + COUNTS, ids=name)
def test_the_density(family):
    latent, size, response = rows(family)
    expected = laplace_oracle.log_density(family, response, latent, size)
    assert_allclose(log_terms(family, latent, size, response), expected, rtol=0, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("family", CONTINUOUS, ids=name)
def test_the_probability_of_a_censored_row(family):
    latent, size, response = rows(family)
    for side in (-1, 1):
        censored = np.full(len(size), side)
        expected = laplace_oracle.log_density(family, response, latent, size, censored)
        assert_allclose(log_terms(family, latent, size, response, censored), expected, rtol=0, atol=1e-8)
    assert_allclose(family.cdf(response, np.asarray(family.to_mean(latent)), size), -np.expm1(expected), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("family", [CONTINUOUS[k] for k in (0, 6, 9, 12, 15)], ids=name)
def test_its_derivatives_in_the_field_and_the_parameters(family):
    (latent, size, response), censored = rows(family), np.arange(60) % 3 - 1

    def moved(step):
        return jax.tree.map(lambda leaf: leaf + step, (family, latent))

    def expected(step):
        own, shifted = moved(step)
        return laplace_oracle.log_density(own, response, shifted, size, censored)

    slope = jax.jacfwd(lambda step: log_terms(*moved(step), size, response, censored))
    assert_allclose(slope(0.0), oracle.derivative(expected, 1e-3), rtol=1e-6, atol=1e-7)
    bend = oracle.derivative(lambda a: oracle.derivative(lambda b: expected(a + b), 3e-3), 3e-3)
    assert_allclose(jax.jacfwd(slope)(0.0), bend, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("family", [core.Gamma(0.01), core.Beta(0.001), core.Normal(0.001)], ids=name)
def test_a_limit_far_from_the_mean_has_a_finite_likelihood(family):
    latent, ones = np.array([-9.0, 9, -9, 9]), np.ones(4)
    total = jax.value_and_grad(lambda t: family.log_terms(t, ones, ones / 2, np.array([-1, -1, 1, 1])).sum())
    value, slope = jax.jit(total)(latent)
    assert -np.inf < value < -700
    assert slope[1] < 0 < slope[2]


@pytest.mark.parametrize("softness", [1e-3, 0.3, 4.0])
def test_the_soft_link_has_its_formula_and_its_inverse(softness):
    link, latent = core.Link("soft", average=3.0), np.linspace(-30, 60, 91)
    high = np.logaddexp(0, latent - np.log(3))
    assert_allclose(np.log(link.inverse(latent, softness)), latent - high + np.log1p(softness * high) / softness)
    assert_allclose(link(link.inverse(latent, softness), softness), latent, atol=1e-9)
