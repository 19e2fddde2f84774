"""The Kalman filter and the tensor model, against dense joint-Gaussian algebra."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from jaxfrk import core, log_likelihood
from jaxfrk.inference.dynamic import DynamicObjective
from jaxfrk.linalg.static import replaced
from tests import oracle
from tests.oracle import Joint

PERIODS, TOLERANCE = 6, {"rtol": 1e-8, "atol": 1e-8}
SPACE = core.Splines.covering([0, 0], [1, 1], 1 / 3, (1, 3), padding=0)
LASTING = core.Splines.covering([0, 0], [1, 1], 1 / 2, padding=0)
PROPAGATORS = {
    "advection": core.Advection(SPACE, [0.2, -0.1]),
    "diagonal": core.Diagonal(SPACE.sizes),
    "full": core.Full(SPACE.sizes),
    "scalar": core.Scalar(SPACE.sizes),
}


def jittered(tree, rng, size=0.2):
    return jax.tree.map(lambda leaf: leaf + size * rng.normal(size=leaf.shape) / np.sqrt(max(leaf.size / 4, 1)), tree)


def lattice(basis, rng):
    return jittered(core.Lattice([grid.shape for grid in basis.grids], 0.5, 2.0), rng)


def rows(rng, times):
    return np.column_stack([rng.random((len(times), 2)), times]), np.column_stack(
        [np.ones(len(times)), rng.normal(size=len(times))]
    )


def dynamic(kind):
    """Period 2 is empty, and so is the last."""
    rng = np.random.default_rng(0)
    noise = core.Noise(error=0.1) if kind == "scalar" else core.Noise(fine_scale=0.05, error=0.7)
    lasting = None if kind == "scalar" else (LASTING, lattice(LASTING, rng))
    model = core.Dynamic(
        SPACE, lattice(SPACE, rng), jittered(PROPAGATORS[kind], rng), noise, [1.0, -0.5], lasting=lasting
    )
    coords, covariates = rows(rng, rng.choice([0, 1, 3, 4], 60))
    return model, core.Series.of(core.Data(coords, rng.normal(size=60), covariates, rng.uniform(0.2, 0.5, 60)), PERIODS)


def dense(model, series):
    fresh, propagator, r = oracle.prior_covariance(model.prior), np.asarray(model.propagator.matrix()), SPACE.size
    scale = np.repeat(np.cosh(model.propagator.atanh_persistence), SPACE.sizes)
    carry = np.linalg.inv(np.eye((PERIODS + 1) * r) - np.kron(np.eye(PERIODS + 1, k=-1), propagator))
    blocks = [carry @ linalg.block_diag(fresh * np.outer(scale, scale), *[fresh] * PERIODS) @ carry.T]
    blocks += [oracle.prior_covariance(model.lasting.prior)] if model.lasting else []

    def design(coords):
        changing = np.einsum(
            "nt,nr->ntr", np.eye(PERIODS + 1)[coords[:, 2].astype(int)], oracle.basis_matrix(SPACE, coords[:, :2])
        )
        return np.hstack(
            [changing.reshape(len(coords), -1), oracle.basis_matrix(LASTING, coords[:, :2])][: len(blocks)]
        )

    fine_scale = float(model.noise.fine_scale)
    return Joint(design, linalg.block_diag(*blocks), series, fine_scale + model.noise.error * series.std**2, fine_scale)


@pytest.mark.parametrize("kind", ["advection", "scalar"])
def test_filter_and_smoother(kind):
    (model, series), rng = dynamic(kind), np.random.default_rng(1)
    joint, points = dense(model, series), core.Points(*rows(rng, np.arange(14) % (PERIODS + 1)))
    assert_allclose(log_likelihood(model, series), joint.log_likelihood(model.beta), **TOLERANCE)
    joint.check(core.predict, model, points, rng)

    first, later = (replaced(series, schedule=part) for part in np.split(series.schedule, 2))
    filtered = core.kalman_filter(model, later, core.kalman_filter(model, first))
    assert_allclose(filtered.log_likelihood, joint.log_likelihood(filtered.beta), **TOLERANCE)
    mean, covariance = joint.coefficients(filtered.beta)
    last = slice(PERIODS * SPACE.size, (PERIODS + 1) * SPACE.size)
    assert_allclose(filtered.mean, mean[last], **TOLERANCE)
    assert_allclose(filtered.covariance, covariance[last, last], **TOLERANCE)


def test_draws_have_the_smoothed_moments():
    (model, series), rng = dynamic("advection"), np.random.default_rng(1)
    points = core.Points(*rows(rng, [0, 2, 3, 6]))
    mean, covariance = dense(model, series).kriging(points)
    white = np.linalg.solve(
        np.linalg.cholesky(covariance), (core.simulate(model, series, points, jax.random.key(0), 4000) - mean[None]).T
    )
    assert_allclose(white @ white.T / 4000, np.eye(4), atol=0.08)


@pytest.mark.parametrize("kind", ["advection", "diagonal"])
@pytest.mark.slow
def test_the_gradient_the_information_and_the_m_step(kind):
    model, series = dynamic(kind)
    objective = DynamicObjective(None, model, series, 1.0)
    zero = np.zeros(len(objective.spread))
    here = jax.jit(DynamicObjective.__call__)(objective, zero)
    beta = np.asarray(here.posterior.beta)
    direction = np.random.default_rng(0).normal(size=len(zero)) * objective.spread

    def at(h):
        return dense(jax.device_get(objective.model(h * direction)), series)

    assert_allclose(here.gradient @ direction, oracle.derivative(lambda h: at(h).log_likelihood(beta), 1e-3), rtol=1e-7)
    inverse = np.linalg.inv(at(0).total)
    moved = oracle.derivative(lambda h: at(h).total, 1e-3) @ inverse @ (series.response - series.covariates @ beta)
    expected = moved @ inverse @ moved / 2 + np.sum((direction / objective.spread) ** 2)
    assert_allclose(direction @ here.information @ direction, expected, rtol=1e-6)


@pytest.mark.slow
def test_em_and_gradient_steps_find_one_full_propagator():
    rng, basis = np.random.default_rng(0), core.Splines.covering([0], [1], 1, padding=0)
    propagator, states = np.array([[0.5, 0.3, 0], [0, 0.5, 0.3], [-0.3, 0, 0.5]]), [np.zeros(3)]
    for _ in range(400):
        states.append(propagator @ states[-1] + rng.normal(size=3))
    coords = np.column_stack([rng.random(8000), np.arange(8000) // 20])
    response = np.sum(oracle.basis_matrix(basis, coords[:, :1]) * np.repeat(states[1:], 20, axis=0), axis=1)
    series = core.Series.of(core.Data(coords, response + 0.1 * rng.normal(size=8000)))
    model = core.Dynamic(basis, core.Independent([3]), core.Full([3]), core.Noise(error=0.1))
    by_em, by_gradient = (core.estimate(model, series, method) for method in (core.EM(), core.MLE()))
    assert by_em.status == by_gradient.status == core.Status.CONVERGED
    assert by_em.log_likelihood == pytest.approx(by_gradient.log_likelihood, abs=0.5)
    assert_allclose(by_em.model.propagator.matrix(), propagator, atol=0.13)


def test_advection_moves_and_spreads_a_bump():
    basis = core.Splines.covering([0, 0], [20, 40], [1, 2], padding=0)
    offsets = basis.centres() - [10, 20]
    moved = core.Advection(basis, [1.3, -3.0], 0.4, 0.9).matrix() @ np.exp(-np.sum((offsets / [1, 2]) ** 2, axis=1) / 8)
    expected = 0.9 * 4 / 4.8 * np.exp(-np.sum(((offsets - [1.3, -3.0]) / [1, 2]) ** 2, axis=1) / 9.6)
    assert_allclose(moved, expected, atol=1e-4)


@pytest.mark.slow
def test_the_tensor_model():
    rng, axis = np.random.default_rng(0), (-1.0, 1.5, 5)
    coords, covariates = rows(rng, rng.uniform(-1, 5, 70))
    fine = core.Splines.covering([0, 0], [1, 1], 1 / 3, (1, 3), padding=1).pruned(coords[:9, :2] / 2, 1)
    space = core.Blocks(
        (core.Independent([fine.grids[0].size], 0.3), jittered(core.Lattice([fine.grids[1].shape]), rng))
    )
    prior = core.Blocks((core.Temporal(space, 5, [0.7, 3.0]), lattice(LASTING, rng)))
    basis = core.Concatenated([core.Tensor(fine, *axis), core.Tensor(LASTING, *axis, lasting=True)])
    model = core.Model(basis, prior, core.Noise(error=0.1), [1.0, -0.5], solver="sparse")
    data = core.Data(coords, rng.normal(size=70), covariates)

    def design(coords):
        tents = np.maximum(1 - np.abs((coords[:, 2:] + 1) / 1.5 - np.arange(5)), 0)
        changing = np.einsum("nr,nt->nrt", oracle.basis_matrix(fine, coords[:, :2]), tents)
        return np.hstack([changing.reshape(len(coords), -1), oracle.basis_matrix(LASTING, coords[:, :2])])

    in_time = [linalg.toeplitz(np.exp(-np.arange(5) / scale)) for scale in (0.7, 3.0)]
    blocks = [np.kron(oracle.prior_covariance(each), part) for each, part in zip(space.priors, in_time, strict=True)]
    covariance = linalg.block_diag(*blocks, oracle.prior_covariance(prior.priors[1]))
    joint = Joint(design, covariance, data, np.full(70, 0.1))
    assert_allclose(log_likelihood(model, data), joint.log_likelihood(model.beta), **TOLERANCE)
    joint.check(
        core.predict, model, core.Points(np.column_stack([coords[:9, :2] / 2, coords[9:18, 2]]), covariates[:9]), rng
    )
    white = jax.jit(core.Blocks.whiten)(prior, v := rng.normal(size=(prior.size, 2)))
    assert_allclose(white.T @ white, v.T @ covariance @ v, **TOLERANCE)
