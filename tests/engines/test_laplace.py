"""Families and the Laplace approximation in the pure core."""

import dataclasses

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

from jaxfrk import core, log_likelihood
from jaxfrk.inference.laplace import LaplaceObjective
from jaxfrk.linalg.static import replaced
from tests import laplace_oracle, oracle
from tests.problems import FUSED, problem

# The family, the intercept, the kind of data and the solver.
CASES = {
    "bernoulli": (core.Binomial(), 0.0, "plane", "sparse"),
    "binomial, probit": (core.Binomial(link="probit"), 0.0, "volume, repeats", "dense"),
    "binomial, cloglog, footprints": (core.Binomial(link="cloglog"), -1.0, FUSED, "dense"),
    "poisson, footprints": (core.Poisson(), 1.0, FUSED, "sparse"),
    "poisson, sqrt": (core.Poisson(link="sqrt"), 5.0, "volume, repeats", "dense"),
    "negative binomial": (core.NegativeBinomial(0.3), 1.0, "plane", "dense"),
    "gamma, inverse": (core.Gamma(0.1, link="inverse"), 5.0, "plane", "dense"),
    "inverse gaussian": (core.InverseGaussian(0.3), 0.0, "plane", "dense"),
    "box-cox": (core.BoxCox(0.3, 0.1), 1.0, "plane", "dense"),
    "tweedie": (core.Tweedie(2.0, 1.4), 0.0, "volume, repeats", "dense"),
    "student-t": (core.StudentT(2.0, 4.0), 0.0, "plane", "sparse"),
    "zero-inflated poisson": (core.ZeroInflatedPoisson(0.3), 0.0, "plane", "dense"),
    "beta": (core.Beta(0.05), 0.0, "plane", "dense"),
    "gaussian, censored": (core.Normal(2.0), 0.0, "volume, repeats", "dense"),
    "gamma, censored": (core.Gamma(0.3), 0.0, "plane", "dense"),
}


def case(name, seed=0):
    family, intercept, kind, solver = CASES[name]
    (model, data), rng = problem(kind, solver), np.random.default_rng(seed)
    n, noise = len(data.response), core.Noise(fine_scale=None if kind == "plane" else 0.1)
    model = core.Model(model.basis, model.prior, noise, [intercept, 0.3], family=family, solver=solver)
    size = np.ones(n) if name in ("bernoulli", "beta") else rng.integers(1, 9, n) * 1.0
    data = dataclasses.replace(data, std=None, source=None, size=size)
    if (areal := data.footprints) is not None:
        support = oracle._support(data)[0][data.points :]
        footprints = core.Footprints.over(model.basis, data.coords, support / support.sum(axis=1, keepdims=True))
        covariates = np.column_stack([np.ones(len(areal.row)), rng.normal(size=len(areal.row))])
        data = dataclasses.replace(data, footprints=footprints, footprint_covariates=covariates)
    dense = laplace_oracle.Dense(model, data)
    latent = dense.rows(0.7 * rng.normal(size=dense.root.shape[1]))[0]
    response, censored = laplace_oracle.draw(family, latent, size, rng), None
    if name.endswith("censored"):
        low, high = np.quantile(response, [0.3, 0.9])
        response, censored = response.clip(low, high), (response > high).astype(int) - (response < low)
    return model, dataclasses.replace(data, response=response, censored=censored)


def along(model, seed=0):
    """The model as a function of a step in a random direction, which moves everything but the basis."""
    flat, rebuild = ravel_pytree({name: getattr(model, name) for name in ("prior", "noise", "family", "beta")})
    direction = np.random.default_rng(seed).normal(size=len(flat)) / 4
    return lambda h: replaced(model, **rebuild(flat + h * direction))


@pytest.mark.parametrize("name", [pytest.param(x, marks=[pytest.mark.slow] * (k > 1)) for k, x in enumerate(CASES)])
def test_the_value_and_the_gradient_match_the_dense_oracle(name):
    model, data = case(name)
    moved, function = along(model), jax.jit(jax.value_and_grad(lambda h: log_likelihood(moved(h), data)))
    value, slope = function(0.0)
    assert_allclose(value, laplace_oracle.Dense(model, data).laplace(), rtol=1e-7)
    assert_allclose(slope, oracle.derivative(lambda h: function(h)[0]), rtol=1e-6)


@pytest.mark.parametrize("name", ["bernoulli", "binomial, cloglog, footprints", "box-cox", "student-t"])
@pytest.mark.slow
def test_the_objective_of_a_fit_is_the_same_function(name):
    model, data = case(name)
    objective = LaplaceObjective(model.planner(data).plan, model, data, 0.0)
    evaluate, start = jax.jit(LaplaceObjective.__call__), objective.warm_start(None)
    x, direction = np.random.default_rng(0).normal(size=(2, len(objective.spread))) / 5
    found = evaluate(objective, x, start)

    def exact(h):
        return laplace_oracle.Dense(jax.device_get(objective.model(x + h * direction)), data).laplace()

    assert_allclose(found.value, exact(0), atol=1e-4)
    found = evaluate(objective, x, objective.warm_start(found))
    assert_allclose(found.gradient @ direction, (exact(3e-3) - exact(-3e-3)) / 6e-3, rtol=2e-3)


@pytest.mark.slow
def test_it_is_exact_for_gaussian_data():
    model, data = problem(FUSED, "sparse")
    data = dataclasses.replace(data, std=None, source=None, covariates=None)
    exact = core.Model(model.basis, model.prior, core.Noise(fine_scale=0.08, error=0.1), solver="sparse")
    approximate = replaced(exact, noise=core.Noise(fine_scale=0.08), family=core.Normal(0.1))
    assert_allclose(log_likelihood(approximate, data), oracle.log_likelihood(exact, data), rtol=1e-10)
    points = core.Points(data.coords, None, np.arange(len(data.coords)))
    mean, covariance = oracle.kriging(exact, data, data.coords, np.zeros((len(data.coords), 0)))
    assert_allclose(core.predict(approximate, data, points)[:2], [mean, covariance.diagonal()], rtol=1e-6)


@pytest.mark.slow
def test_vmap_and_second_derivatives():
    model, datas = case("negative binomial")[0], [case("negative binomial", seed)[1] for seed in range(3)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *datas)
    moved = along(model)

    @jax.jit
    def derivatives(h):
        return jax.jvp(
            jax.vmap(jax.value_and_grad(lambda h, data: log_likelihood(moved(h), data)), (None, 0)), *both(h)
        )

    def both(h):
        return (h, batch), (1.0, jax.tree.map(np.zeros_like, batch))

    (values, _), (_, second) = derivatives(0.0)
    assert_allclose(values, [laplace_oracle.Dense(model, data).laplace() for data in datas], rtol=1e-7)
    assert_allclose(second, oracle.derivative(lambda h: derivatives(h)[0][1]), rtol=1e-6)


def test_the_posterior_has_the_moments_that_importance_sampling_finds():
    rng, basis = np.random.default_rng(0), core.Splines.covering([0], [1], 0.5, padding=0)
    model = core.Model(basis, core.Independent([basis.size], 2.0), core.Noise(), family=core.Poisson())
    data = core.Data(rng.random((12, 1)), rng.poisson(0.4, 12) * 1.0)
    fields = np.sqrt(2) * rng.normal(size=(400_000, basis.size)) @ oracle.basis_matrix(basis, data.coords).T
    weights = np.exp(fields @ data.response - np.exp(fields).sum(axis=1))
    mean, variance, _ = core.predict(model, data, core.Points(data.coords))
    assert_allclose(mean, np.average(fields, 0, weights), atol=0.02)  # the mode is 0.15 away
    assert_allclose(np.exp(mean + variance / 2), np.average(np.exp(fields), 0, weights), rtol=0.02)
