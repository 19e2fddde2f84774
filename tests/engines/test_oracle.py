"""Likelihood, gradient and posterior against dense n × n algebra, on both solvers."""

import equinox as eqx
import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxfrk
from jaxfrk.inference.objective import Objective
from jaxfrk.models.abstract import predict, simulate
from jaxfrk.models.targets import Points, Regions
from tests import oracle
from tests.problems import FUSED, KINDS, SOLVERS, problem

TOLERANCE = {"rtol": 1e-8, "atol": 1e-8}
QUICK = [("plane", "dense"), ("plane", "sparse"), (FUSED, "sparse")]
CASES = [(kind, solver) for kind in [*KINDS, FUSED] for solver in SOLVERS]


@pytest.fixture(params=[x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in CASES], ids="; ".join)
def case(request):
    model, data = problem(*request.param)
    assert model.solver == "dense" or len(model.planner(data).plan.solver.layout.levels) > 1
    return model, data


def parameters(model):
    return model.prior, model.noise, model.beta


def derivatives(function, model):
    """The derivative of `function(model)` in each parameter."""
    flat, rebuild = ravel_pytree(parameters(model))

    def moved(h, step):
        return function(eqx.tree_at(parameters, model, jax.device_get(rebuild(flat + h * step))))

    return np.array([oracle.derivative(lambda h, step=step: moved(h, step)) for step in np.eye(len(flat))])


def new_points(model, data):
    """Twenty new sites, one of them twice, and six sites of the data."""
    rng = np.random.default_rng(1)
    site = np.r_[len(data.coords) + np.arange(20), len(data.coords), 0, 1, 2, 60, 70, 89]
    # Close to the data, where no function has been pruned.
    coords = np.concatenate([data.coords, data.coords[20:40] + 1e-7])[site]
    if all(grid.kept is None for grid in model.basis.grids):
        coords[:21] = rng.uniform(data.coords.min(axis=0), data.coords.max(axis=0), (20, coords.shape[1]))[
            [*range(20), 0]
        ]
    return Points(coords, rng.normal(size=(len(site), len(model.beta))), site)


def test_likelihood_and_gradient(case):
    model, data = case
    value, gradient = jax.value_and_grad(jaxfrk.log_likelihood)(model, data)
    assert_allclose(value, oracle.log_likelihood(model, data), **TOLERANCE)
    expected = derivatives(lambda model: oracle.log_likelihood(model, data), model)
    assert_allclose(ravel_pytree(parameters(gradient))[0], expected, **TOLERANCE)


def test_posterior_mean_and_variance(case):
    model, data = case
    points = new_points(model, data)
    mean, covariance = oracle.kriging(model, data, points.coords, points.covariates)
    prediction = predict(model, data, points)
    assert_allclose(prediction.mean, mean, **TOLERANCE)
    assert_allclose(prediction.variance, covariance.diagonal(), **TOLERANCE)


@pytest.mark.slow
def test_what_the_optimisers_see(case):
    model, data = case
    found = jax.jit(lambda plan, model, data: (o := Objective(plan, model, data, 0.0))(0 * o.spread))(
        model.planner(data).plan, model, data
    )
    beta, beta_covariance = oracle.gls(model, data)
    best = eqx.tree_at(lambda model: model.beta, model, beta)
    slopes = derivatives(lambda model: oracle.data_covariance(model, data), best)[: len(found.gradient)]
    precision = np.linalg.inv(oracle.data_covariance(model, data))
    weighted = precision @ (data.response - (0 if data.covariates is None else data.covariates @ beta))
    working = slopes @ weighted

    assert_allclose(found.value, oracle.log_likelihood(best, data), **TOLERANCE)
    assert_allclose(found.gradient, (working @ weighted - np.einsum("ij,kji->k", precision, slopes)) / 2, **TOLERANCE)
    assert_allclose(found.information, working @ precision @ working.T / 2, **TOLERANCE)
    assert_allclose(found.posterior.beta, beta, **TOLERANCE)
    assert_allclose(found.posterior.beta_covariance, beta_covariance, **TOLERANCE)


@pytest.mark.parametrize(("kind", "solver"), [("line, known error", "dense"), (FUSED, "dense"), (FUSED, "sparse")])
def test_regions(kind, solver):
    model, data = problem(kind, solver)
    points, rng = new_points(model, data), np.random.default_rng(2)
    mean, covariance = oracle.kriging(model, data, points.coords, points.covariates)
    weights = rng.normal(size=(4, len(mean))) * (rng.random((4, len(mean))) < 0.6)
    weights[:, 20] = 0  # the repeated site
    region, member = weights.nonzero()
    regions = Regions(jax.tree.map(lambda column: column[member], points), region, weights[region, member], 4)
    prediction = predict(model, data, regions)
    assert_allclose(prediction.mean, weights @ mean, **TOLERANCE)
    assert_allclose(prediction.variance, np.diagonal(weights @ covariance @ weights.T), **TOLERANCE)


@pytest.mark.parametrize(("kind", "solver"), [("line, known error", "dense"), (FUSED, "sparse")])
@pytest.mark.slow
def test_joint_draws_have_the_kriging_covariance(kind, solver):
    model, data = problem(kind, solver)
    points, count = new_points(model, data), 20_000
    mean, covariance = oracle.kriging(model, data, points.coords, points.covariates)
    sd = np.sqrt(covariance.diagonal())
    draws = (np.asarray(simulate(model, data, points, jax.random.key(0), count)) - mean) / sd
    assert np.abs(draws.mean(axis=0)).max() < 4.5 / np.sqrt(count)
    assert np.abs(draws.T @ draws / count - covariance / np.outer(sd, sd)).max() < 4.5 * np.sqrt(2 / count)


def test_beyond_the_basis_the_prediction_is_the_trend_with_the_prior_variance():
    model, data = problem("plane", "dense")
    beta, beta_covariance = oracle.gls(model, data)
    covariates = np.array([[1.0, 2.0], [1.0, 2.0]])
    prediction = predict(model, data, Points(np.array([[50.0, 0.5], [-1e30, 1e30]]), covariates))
    assert_allclose(prediction.mean, covariates @ beta)
    assert_allclose(prediction.variance, np.exp(model.prior.log_variance).sum() + [1, 2] @ beta_covariance @ [1, 2])
    assert_allclose(prediction.coverage, 0)
