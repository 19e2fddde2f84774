"""Expectation propagation around the neighbours, against the textbook's sequential version on dense matrices."""

import jax
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.spatial.distance import cdist

from jaxfrk import core, kernels
from jaxfrk.engines.neighbours.covariance import Covariance
from jaxfrk.engines.neighbours.likelihood import whiten
from jaxfrk.engines.neighbours.transport import Transport
from jaxfrk.engines.neighbours.with_family import ByPropagation
from jaxfrk.families.tilted import Observations, match
from jaxfrk.inference.propagation import measure_sweep
from jaxfrk.kernels.periods import PeriodFields
from jaxfrk.linalg.static import replaced
from jaxfrk.priors.serial import KINDS
from tests import laplace_oracle, oracle

GRID = np.linspace(-9, 9, 801)


def problem(family, sites=60, shared=False, neighbours=96):
    """If sites are `shared`, there is a white part and a basis too."""
    rng = np.random.default_rng(0)
    coords, site = rng.random((sites, 2)), np.r_[np.arange(sites), rng.integers(sites, size=25 * shared)]
    basis = core.Splines.covering([0, 0], [1, 1], 1.0, padding=0)
    smooth = (basis, core.Independent([basis.size], 0.4)) if shared else None
    kernel, noise = kernels.Matern(1.5, 0.6, 0.25), core.Noise(fine_scale=0.1 if shared else None)
    model = core.Vecchia(kernel, noise, [0.3, -0.2], family=family, tile=32, neighbours=neighbours, smooth=smooth)
    covariates, size = np.c_[np.ones(len(site)), rng.normal(size=len(site))], rng.integers(1, 4, len(site)) * 1.0
    field = rng.multivariate_normal(np.zeros(sites), covariance(model, coords, coords))
    response = laplace_oracle.draw(family, covariates @ model.beta + field[site], size, rng)
    return model, core.Data(coords, response, covariates, site=site if shared else None, size=size)


def covariance(model, a, b):
    h = 3**0.5 * cdist(a, b) / np.exp(model.kernel.log_range)
    found = np.exp(model.kernel.log_variance) * (1 + h) * np.exp(-h) + float(model.noise.fine_scale) * (h == 0)
    if model.basis.size:
        prior = oracle.prior_covariance(model.prior)
        found = found + oracle.basis_matrix(model.basis, a) @ prior @ oracle.basis_matrix(model.basis, b).T
    return found


def tilted(family, z, size, censored, mean, variance):
    latent = mean + variance**0.5 * GRID
    rows = (np.full(len(GRID), each) for each in (z, size))
    logs = laplace_oracle.log_density(family, next(rows), latent, next(rows), censored) + stats.norm.logpdf(GRID)
    weights = np.exp(logs) * (GRID[1] - GRID[0])
    first = weights @ latent / weights.sum()
    return weights.sum(), first, weights @ (latent - first) ** 2 / weights.sum()


class Dense:
    """One row at a time, with a rank-one update of the whole posterior. With a `spread`, β has that prior sd."""

    def __init__(self, model, data, spread=0.0):
        self.model, self.data, self.spread, n = model, data, spread, len(data.response)
        self.trend, self.prior = data.covariates @ model.beta, self.across(data.places, data.covariates)
        posterior, precision, pull, self.cavities = self.prior.copy(), np.zeros(n), np.zeros(n), np.zeros((n, 3))
        for i in np.tile(np.arange(n), 7):
            variance = 1 / (1 / posterior[i, i] - precision[i])
            mean = variance * (posterior[i] @ pull / posterior[i, i] - pull[i])
            own = model.family if data.std is None else replaced(model.family, log_dispersion=2 * np.log(data.std[i]))
            row = data.response[i], data.size[i], None if data.censored is None else data.censored[i]
            mass, first, second = tilted(own, *row, self.trend[i] + mean, variance)
            added = max(1 / second - 1 / variance, 1e-9) - precision[i]
            precision[i] += added
            pull[i] = (first - self.trend[i]) * (1 / variance + precision[i]) - mean / variance
            posterior -= np.outer(posterior[i], posterior[i]) * added / (1 + added * posterior[i, i])
            self.cavities[i] = mass, mean, variance
        self.values, self.total = pull / precision, self.prior + np.diag(1 / precision)
        mass, mean, variance = self.cavities.T
        self.log_likelihood = stats.multivariate_normal(cov=self.total).logpdf(self.values) + np.sum(
            np.log(mass) - stats.norm.logpdf(self.values, mean, (variance + 1 / precision) ** 0.5)
        )

    def across(self, coords, covariates):
        return covariance(self.model, coords, self.data.places) + self.spread**2 * covariates @ self.data.covariates.T

    def predict(self, points):
        across = self.across(points.coords, points.covariates)
        weights = np.linalg.solve(self.total, across.T)
        prior = covariance(self.model, points.coords, points.coords)
        prior += self.spread**2 * points.covariates @ points.covariates.T
        return points.covariates @ self.model.beta + self.values @ weights, prior - across @ weights


def new_points(count=12):
    rng = np.random.default_rng(1)
    return core.Points(rng.random((count, 2)), np.c_[np.ones(count), rng.normal(size=count)])


@pytest.mark.parametrize(
    ("family", "z", "size", "censored", "mean", "variance"),
    [
        (core.Poisson(), 0, 1, None, -1, 3),
        (core.Poisson(), 4e6, 2, None, 12, 2),
        (core.Poisson(), 40, 1, None, 0, 0.05),
        (core.Binomial(), 1, 1, None, -8, 200),
        (core.Binomial(), 500, 500, None, 0, 1),
        (core.StudentT(0.01, 3.0), 1.5, 1, None, 0, 0.5),
        (core.Normal(0.04), -1, 1, -1, 1, 2),
    ],
)
@pytest.mark.slow
def test_the_quadrature_finds_peaks_cliffs_and_second_modes(family, z, size, censored, mean, variance):
    def moment(power):
        def density(x):
            log_density = laplace_oracle.log_density(family, np.array([z]), np.array([x]), np.array([size]), censored)
            return (x - mean) ** power * np.exp(log_density[0]) * stats.norm.pdf(x, mean, variance**0.5)

        ends, peak = mean + np.array([-15, 15]) * variance**0.5, float(family.guess(np.array([z]), np.array([size]))[0])
        marks = np.clip([mean, *(peak + np.array([-0.01, 0, 0.01]))], *ends) if np.isfinite(peak) else None
        return integrate.quad(density, *ends, points=marks, limit=200, epsabs=0, epsrel=1e-7)[0]

    rows = Observations(np.array([z * 1.0]), np.array([size * 1.0]), None if censored is None else np.int32([censored]))
    found = match(family, rows, np.array([mean * 1.0]), np.array([variance * 1.0]))
    (mass, first, second), remaining = map(moment, range(3)), 1 / (1 / variance + found.precision)
    assert_allclose(found.log_score, np.log(mass), atol=0.01)
    assert_allclose(remaining, second / mass - (first / mass) ** 2, rtol=0.02)
    assert abs(found.pull * remaining - first / mass) < 0.01 * remaining**0.5


@pytest.mark.parametrize(
    ("family", "shared"),
    [
        (core.Poisson(), False),
        (core.Binomial(), True),
        pytest.param(core.Gamma(0.3), False, marks=pytest.mark.slow),
    ],
    ids=["counts", "trials at shared sites", "amounts"],
)
def test_it_matches_the_dense_oracle(family, shared):
    model, data = problem(family, 40, shared)
    assert_allclose(core.log_likelihood(model, data), Dense(model, data).log_likelihood, atol=1e-4)
    dense, given, points = Dense(model, data, 10.0), model.condition(data), new_points()
    (mean, joint), found, left_out = dense.predict(points), given.predict(points), given.left_out()
    assert_allclose(found.mean, mean, atol=3e-3)
    assert_allclose(found.variance, joint.diagonal(), rtol=5e-3)
    assert_allclose(left_out.mean, dense.trend + dense.cavities[:, 1], atol=5e-3)
    assert_allclose(left_out.variance, dense.cavities[:, 2], rtol=5e-3)


@pytest.mark.slow
def test_censored_values_with_known_errors_match_it_too():
    model, data = problem(core.Normal(0.04), 40)
    limited = np.maximum(data.response / data.size, 0.0)
    data = replaced(data, response=limited, size=0 * limited + 1, censored=-np.int32(limited == 0), std=data.size / 5)
    model = replaced(model, family=core.Normal(None))
    assert 5 < np.sum(limited == 0) < 35
    assert_allclose(core.log_likelihood(model, data), Dense(model, data).log_likelihood, atol=1e-3)
    assert_allclose(core.log_likelihood(model, data.padded(50)), core.log_likelihood(model, data), atol=1e-4)


@pytest.mark.slow
def test_halos_and_blocks_that_hold_a_part_of_the_rows_stay_near_it():
    model, data = problem(core.Poisson(), 300)
    dense, given, points = Dense(model, data), model.condition(data), new_points()
    assert_allclose(given.log_likelihood(), dense.log_likelihood, atol=1)
    (mean, joint), found = dense.predict(points), given.predict(points, universal=False)
    assert np.abs((found.mean - mean) / joint.diagonal() ** 0.5).max() < 0.03
    regions = core.Regions(points, np.zeros(12, int), np.ones(12), 1)
    total = given.simulate(regions, jax.random.key(0), 4000, "mean")
    mean, joint = Dense(model, data, 10.0).predict(points)
    means = np.exp(mean + joint.diagonal() / 2)
    assert_allclose(total.mean(), means.sum(), rtol=0.02)
    assert_allclose(total.std(), (means @ np.expm1(joint) @ means) ** 0.5, rtol=0.1)


def test_the_score_of_settled_stand_ins_is_the_gradient():
    model, data = problem(core.NegativeBinomial(0.3), 40)
    given = ByPropagation(model, data)
    propagation, pieces = given.propagation().with_known_trend(), given._pieces
    propagation = replaced(propagation, sites=replaced(propagation.sites, ridge=np.diag([1e9] * 4 + [0])))
    sweep = propagation.settled(pieces, given.first_stand_ins(propagation), 1e-6)
    _, score, units = measure_sweep(propagation, pieces, sweep, sweep.sites, propagation.blocks, 0)
    found = score.gradient / units

    def moved(step):
        kernel = kernels.Matern(1.5, 0.6 * np.exp(step[0]), 0.25 * np.exp(step[1]))
        return Dense(replaced(model, kernel=kernel, family=core.NegativeBinomial(0.3 * np.exp(step[2]))), data)

    expected = [(moved(step).log_likelihood - moved(-step).log_likelihood) / 0.02 for step in 0.01 * np.eye(3)]
    assert_allclose(found[[0, 1, -1]], expected, atol=2e-3)


@pytest.mark.slow
def test_it_is_pure_and_its_derivatives_are_those_of_its_values():
    model, data = problem(core.NegativeBinomial(0.3), 150, neighbours=16)

    def at(x):
        kernel, family = kernels.Matern(1.5, 0.6, x[0]), core.NegativeBinomial(x[1])
        return core.log_likelihood(replaced(model, kernel=kernel, family=family, beta=x[2:]), data)

    x, steps = np.array([0.25, 0.3, 0.3, -0.2]), 1e-3 * np.r_[np.eye(4), -np.eye(4), np.zeros((1, 4))]
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(at)))(x + steps)
    assert_allclose(values[-1], at(x), atol=1e-3)
    assert_allclose(slopes[-1], (values[:4] - values[4:8]) / 2e-3, rtol=0.01, atol=0.01)


@pytest.mark.slow
def test_a_pure_estimate_ends_at_the_maximum():
    model, data = problem(core.Poisson(), 60)
    found = core.estimate(model, data, penalty=0.0)
    best = jax.device_get(found.model)
    assert found.status == core.Status.CONVERGED
    assert_allclose(found.log_likelihood, core.log_likelihood(best, data), atol=0.02)
    for step in 0.4 * np.r_[np.eye(2), -np.eye(2)]:
        kernel = kernels.Matern(1.5, *np.exp(step + np.ravel(jax.tree.leaves(best.kernel))))
        assert core.log_likelihood(replaced(best, kernel=kernel), data) < found.log_likelihood
    stored, fresh = (core.predict(best, data, new_points(), posterior).mean for posterior in (found.posterior, None))
    assert_allclose(stored, fresh, atol=0.01)


@pytest.mark.slow
def test_the_transport_is_an_exact_change_of_variables_that_whitens_the_posterior():
    model, data = problem(core.Poisson(), 40)
    given = model.condition(data).kriging
    transport, order = Transport.of(given), np.argsort(given.sites.rank)
    exact = given.sites.rows._replace(error=0 * given.sites.rows.error), given.sites.columns
    mixing = np.eye(given.sites.columns.shape[1])[-1]

    def drawn(covariance, white):
        weights = whiten(covariance, replaced(given.sites, on_device=exact), transport.blocks, model.tile, 1)[1].weights
        return transport.field(jax.numpy.asarray(weights), mixing, white)

    def matrix(kernel):
        return covariance(replaced(model, kernel=kernel), data.coords[order], data.coords[order])

    for kernel in kernels.Matern(1.5, 2.0, 0.1), model.kernel:
        arguments = Covariance.of(kernel, model.noise, float), np.random.default_rng(0).normal(size=40)
        (field, log_density), jacobian = jax.jit(drawn)(*arguments), jax.jit(jax.jacfwd(drawn, 1))(*arguments)[0]
        prior = stats.multivariate_normal(cov=matrix(kernel)).logpdf(field) + 20 * np.log(2 * np.pi)
        assert_allclose(log_density, prior + np.linalg.slogdet(jacobian)[1], atol=1e-4)
    posterior = np.linalg.inv(np.linalg.inv(matrix(model.kernel)) + np.diag(1 / given.sites.rows.error[:40]))
    assert_allclose(jacobian @ jacobian.T, posterior, atol=1e-5)


def test_an_offset_is_a_known_part_of_the_trend():
    model, data = problem(core.Poisson(), 40)
    known = replaced(data, covariates=data.covariates[:, :1], offset=model.beta[1] * data.covariates[:, 1])
    found = core.log_likelihood(replaced(model, beta=model.beta[:1]), known)
    assert_allclose(found, Dense(model, data).log_likelihood, atol=0.01)


def test_stand_ins_that_have_not_settled_give_nan_in_the_core(monkeypatch):
    model, data = problem(core.Poisson(), 40)
    monkeypatch.setattr("jaxfrk.engines.neighbours.with_family.tolerance_for", lambda _: np.inf)
    assert np.isnan(core.log_likelihood(model, data))
    assert np.isnan(core.predict(model, data, new_points()).mean).all()


@pytest.mark.parametrize("kind", KINDS)
def test_the_fields_of_periods_have_the_covariance_of_their_recursion(kind):
    times, (near, far) = np.array([0.0, 1, 3]), (kernels.Matern(0.5, *both) for both in ((2.0, 0.3), (0.5, 1.0)))
    kept = {"independent": 0, "ar1": 0.5, "random_walk": 1}[kind] ** np.diff(times)
    shocks = np.sqrt(np.r_[1, np.diff(times) if kind == "random_walk" else 1 - kept**2])
    root = np.linalg.solve(np.eye(3) - np.diag(kept, -1), np.diag(shocks))
    kernel = PeriodFields(near, far, np.zeros(()) if kind == "ar1" else None, kind, 0.0)
    found = [[kernel(np.array([0, a]), np.array([0.3, b])) for a in times] for b in times]
    assert_allclose(found, 2 * np.exp(-1) * root @ root.T + 0.5 * np.exp(-0.3), rtol=1e-6)


@pytest.mark.parametrize(("neighbours", "error"), [(79, 1e-6), (15, 0.1)])
def test_a_latent_field_has_the_covariance_of_its_kernel(neighbours, error):
    model, data = problem(core.Poisson(), 80)

    def values(white):
        with numpyro.handlers.substitute(data={"f.whitened": white}):
            return core.latent("f", model.kernel, data.coords, neighbours=neighbours)

    root = np.asarray(jax.jit(jax.vmap(values))(np.eye(80)))
    assert np.abs(root.T @ root - covariance(model, data.coords, data.coords)).max() < error
