"""Derivatives of predictions, and through a whole fit."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfrk import core
from jaxfrk.inference.estimate import default_method
from tests.engines.test_kalman import dynamic
from tests.engines.test_laplace import case
from tests.problems import problem

PARTS = {
    "response": lambda both: both[1].response,
    "covariates": lambda both: both[1].covariates,
    "coords": lambda both: both[1].coords,
    "spacing": lambda both: both[0].basis.spacing,
}


def check(function, inputs, parts, h, rtol):
    """Compare the reverse-mode gradient with central differences, along a random direction in each part."""
    gradient, rng = jax.jit(jax.grad(function, allow_int=True))(inputs), np.random.default_rng(0)
    function = jax.jit(function)
    for name in parts:
        part = PARTS[name]
        step = rng.normal(size=part(inputs).shape) * np.abs(part(inputs)).mean()
        after, before = (function(eqx.tree_at(part, inputs, part(inputs) + t * step)) for t in (h, -h))
        assert_allclose(np.vdot(part(gradient), step), (after - before) / 2 / h, rtol=rtol, err_msg=name)


def predicted(model, data, posterior=None):
    points = core.Points(np.full((2, data.coords.shape[1]), [[0.3], [0.45]]), np.ones((2, 2)))
    mean, variance, _ = core.predict(model, data, points, posterior)
    return jnp.sum(mean + jnp.log(variance))


def precise(model):
    return core.MLE(default_method(model).optimizer, tolerance=1e-13)


def test_predictions():
    check(lambda both: predicted(*both), problem("plane", "sparse"), PARTS, 1e-6, 1e-5)


@pytest.mark.parametrize(("kind", "solver"), [("plane", "sparse"), ("volume, repeats", "dense")])
@pytest.mark.slow
def test_predictions_and_parameters_through_a_fit(kind, solver):
    def function(both):
        fitted = core.estimate(*both, precise(both[0]))
        return predicted(fitted.model, both[1], fitted.posterior) + jnp.log(fitted.values).sum() + fitted.log_likelihood

    check(function, problem(kind, solver), PARTS, 1e-4, 2e-3)


@pytest.mark.slow
def test_through_a_laplace_fit():
    def function(both):
        fitted = core.estimate(*both, precise(both[0]))
        return predicted(fitted.model, both[1], fitted.posterior) + jnp.log(fitted.values).sum()

    # The Gaussian posterior itself is only found to a few hundredths of a standard deviation.
    check(function, case("negative binomial"), ["covariates", "coords"], 1e-4, 0.03)


@pytest.mark.slow
def test_through_a_dynamic_fit():
    model, series = dynamic("scalar")
    check(lambda both: core.estimate(*both, precise(model)).values.sum(), (model, series), ["response"], 1e-3, 5e-3)
