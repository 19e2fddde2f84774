import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

from jaxfrk.basis.splines import Splines
from jaxfrk.engines.lattices.model import Model
from jaxfrk.inference.em import EM
from jaxfrk.inference.estimate import estimate
from jaxfrk.inference.loop import Status, iterate
from jaxfrk.inference.mle import MLE
from jaxfrk.inference.objective import AbstractObjective, Evaluation, Objective
from jaxfrk.models.abstract import log_likelihood
from jaxfrk.models.data import Data
from jaxfrk.models.noise import Noise
from jaxfrk.priors.independent import Independent
from tests import oracle
from tests.problems import FUSED, SOLVERS, problem


def two_variances(solver, replicates=1):
    """Few functions and much data, so that even plain EM converges; `replicates` responses from the model."""
    rng = np.random.default_rng(0)
    basis = Splines.covering([0], [1], 1 / 120, padding=0)
    truth = Model(basis, Independent([basis.size], 2.0), Noise(error=0.1), [3.0], solver=solver)
    data = Data(rng.random((600, 1)), np.zeros(600), np.ones((600, 1)))
    responses = 3 + rng.normal(size=(replicates, 600)) @ np.linalg.cholesky(oracle.data_covariance(truth, data)).T
    start = Model(basis, Independent([basis.size], 0.5), Noise(error=0.5), [0.0], solver=solver)
    return start, [Data(data.coords, response, data.covariates) for response in responses]


@jax.jit
def history(method, plan, model, data):
    objective = Objective(plan, model, data, 0.0)

    def advance(state, _):
        state = method.step(objective, state)
        return state, (state.best.log_likelihood, state.fraction)

    return jax.lax.scan(advance, method.init(objective), length=25)[1]


@pytest.mark.parametrize(("kind", "solver"), [("plane", "sparse"), (FUSED, "sparse"), ("volume, repeats", "dense")])
@pytest.mark.slow
def test_every_plain_em_step_raises_the_likelihood(kind, solver):
    model, data = problem(kind, solver)
    values, fractions = history(EM(accelerate=False), model.planner(data).plan, model, data)
    assert np.all(np.diff(values) > 0)
    assert np.all(fractions == 1)  # so the loop's safeguard refused none of them


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow
def test_plain_em_ends_at_the_maximum(solver):
    start, (data,) = two_variances(solver)
    by_em = estimate(start, data, EM(accelerate=False, tolerance=1e-10), penalty=0.0)
    by_mle = estimate(start, data, MLE(tolerance=1e-10), penalty=0.0)
    assert by_em.status == by_mle.status == Status.CONVERGED
    assert_allclose(ravel_pytree(by_em.model)[0], ravel_pytree(by_mle.model)[0], atol=1e-4)
    assert_allclose(by_em.log_likelihood, oracle.log_likelihood(jax.device_get(by_em.model), data), rtol=1e-10)
    gradient = jax.grad(log_likelihood)(by_em.model, data)
    assert np.abs(ravel_pytree((gradient.prior, gradient.noise, gradient.beta))[0]).max() < 1e-3


@pytest.mark.parametrize(
    ("kind", "solver"), [("plane", "dense"), ("plane", "sparse"), ("pruned, repeats with known error", "sparse")]
)
@pytest.mark.slow
def test_accelerated_em_ends_where_mle_does(kind, solver):
    model, data = problem(kind, solver)
    by_em, by_mle = (estimate(model, data, method(tolerance=1e-8)) for method in (EM, MLE))
    assert by_em.status == by_mle.status == Status.CONVERGED
    assert by_em.log_likelihood > oracle.log_likelihood(model, data) + 0.5
    assert_allclose(by_em.log_likelihood, by_mle.log_likelihood, atol=1e-3)
    assert_allclose(ravel_pytree(by_em.model)[0], ravel_pytree(by_mle.model)[0], atol=1e-2)


def test_accelerated_em_never_lowers_the_likelihood():
    model, data = problem("plane", "dense")
    values, _ = history(EM(), model.planner(data).plan, model, data)
    assert np.all(np.diff(values) >= 0)
    assert values[-1] > values[0] + 1


@pytest.mark.parametrize("optimizer", [optax.lbfgs(linesearch=None), optax.adam(0.2)], ids=["lbfgs", "adam"])
@pytest.mark.slow
def test_other_optax_optimisers_reach_the_same_maximum(optimizer):
    start, (data,) = two_variances("dense")
    result = estimate(start, data, MLE(optimizer))
    assert result.status == Status.CONVERGED
    assert_allclose(result.log_likelihood, estimate(start, data).log_likelihood, atol=0.05)


class RoundedUpAtTheStart(AbstractObjective):
    """A parabola in float32, whose value at zero is too high by more than any step can gain."""

    spread = np.ones(1, np.float32)
    penalty = np.float32(0)
    rows, well_informed, model, unnamed = 150, True, None, None

    def __call__(self, x, start):
        value = -130 - (x[0] - 0.2) ** 2 / 2 + np.float32(0.03) * (x[0] == 0)
        return Evaluation(value, 0.2 - x, np.ones((1, 1), np.float32), value, None)


def test_a_value_that_was_rounded_up_does_not_stall_a_fit():
    method, objective = MLE(), RoundedUpAtTheStart()
    state = iterate(method, objective, method.init(objective), 50)
    assert state.status == Status.CONVERGED
    assert_allclose(state.x, 0.2, atol=0.03)


def test_the_status_says_why_a_fit_stopped():
    start, (data,) = two_variances("dense")
    cut_short = estimate(start, data, MLE(max_steps=2))
    assert (cut_short.status, cut_short.steps) == (Status.MAX_STEPS, 2)
    overshooting = MLE(optax.chain(optax.scale_by_sign(), optax.scale(-1.0)), tolerance=0.0, max_steps=5000)
    assert estimate(start, data, overshooting).status == Status.STALLED
    assert (
        estimate(start, eqx.tree_at(lambda data: data.response, data, data.response * np.nan)).status
        == Status.NOT_FINITE
    )


def test_a_variance_that_wants_to_vanish_converges_at_its_bound():
    start, (data,) = two_variances("dense")
    exact = Data(data.coords, (data.coords[:, 0] - 0.3) ** 2, data.covariates)
    result = estimate(start, exact)
    assert result.status == Status.CONVERGED
    assert_allclose(result.parameters["error variance"], 0.5 * np.exp(-18))


@pytest.mark.slow
def test_standard_errors_match_the_spread_of_a_batch_of_fits():
    start, datas = two_variances("dense", replicates=200)
    fits = jax.vmap(estimate, (None, 0))(start, jax.tree.map(lambda *leaves: np.stack(leaves), *datas))
    assert np.all(fits.status == Status.CONVERGED)
    assert_allclose(fits.log_likelihood[7], estimate(start, datas[7]).log_likelihood, rtol=1e-10)
    checks = [(fits.model.beta[:, 0], np.sqrt(fits.posterior.beta_covariance[:, 0, 0]), 3.0)] + [
        (fits.parameters[name], fits.standard_errors[name], truth)
        for name, truth in [("error variance", 0.1), ("resolution 1: variance", 2.0)]
    ]
    for estimates, errors, truth in checks:
        assert 0.85 < errors.mean() / estimates.std() < 1.15
        assert 0.9 <= np.mean(np.abs(estimates - truth) < 1.96 * errors) <= 0.99
