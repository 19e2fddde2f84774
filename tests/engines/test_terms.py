"""Sums of terms in the pure core: periods, smooths, random intercepts and varying coefficients."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

from jaxfrk import core, log_likelihood
from jaxfrk.basis.abstract import evaluated
from jaxfrk.basis.effects.additive import Additive, Term
from jaxfrk.basis.effects.levels import Levels
from jaxfrk.basis.effects.periods import Periods
from jaxfrk.basis.effects.smooth import Smooth
from jaxfrk.linalg.static import replaced
from jaxfrk.priors.abstract import dense_precision
from jaxfrk.priors.serial import KINDS, Serial
from tests import oracle

TIMES = 0.0, 1.0, 3.0, 3.5, 4.5


def lattice(spacing, variance):
    basis = core.Splines.covering([0, 0], [1, 1], spacing, padding=0)
    return basis, core.Lattice([basis.grids[0].shape], variance)


def points(rng, n):
    return np.column_stack([rng.random((n, 2)), rng.choice(TIMES, n), rng.normal(size=(n, 2)), rng.integers(0, 6, n)])


def problem(kind, apart):
    rng, (each, own), (lasting, fixed), (slopes, varying) = (
        np.random.default_rng(0),
        *map(lattice, (1 / 6, 0.11, 0.5), (1, 2, 3)),
    )
    coords = points(rng, 150)
    smooth = Smooth.over(coords[:, 3], 7)
    terms = [Term(Periods(each, TIMES, kind != "independent"), 0, 3), Term(lasting, 0, 2), Term(smooth, 3, 4)]
    terms += [Term(slopes, 0, 2, 4, np.array(0.3)), Term(Levels(8), 5, 6)]
    priors = Serial(own, kind, TIMES), fixed, core.Independent(smooth.sizes, 0.4), varying, core.Independent([8], 0.7)
    model = core.Model(Additive(terms, apart), core.Blocks(priors), core.Noise(error=0.2), [0.5], solver="sparse")
    return model, core.Data(coords, rng.normal(size=150), np.ones((150, 1)))


@pytest.mark.parametrize(("kind", "apart"), [("independent", True), pytest.param("ar1", False, marks=pytest.mark.slow)])
def test_the_likelihood_and_the_predictions_match_the_dense_oracle(kind, apart):
    (model, data), new = problem(kind, apart), points(np.random.default_rng(1), 40)
    assert_allclose(log_likelihood(model, data), oracle.log_likelihood(model, data), rtol=1e-10)
    mean, covariance = oracle.kriging(model, data, new, np.ones((40, 1)))
    found = core.predict(model, data, core.Points(new, np.ones((40, 1))))
    assert_allclose(found[:2], [mean, covariance.diagonal()], rtol=1e-8)


@pytest.mark.slow
def test_the_gradient_matches_it_too():
    model, data = problem("ar1", False)

    def moved(step):
        return replaced(model, prior=jax.tree.map(lambda leaf: leaf + step, model.prior))

    slope = jax.jit(jax.grad(lambda step: log_likelihood(moved(step), data)))(0.0)
    assert_allclose(slope, oracle.derivative(lambda step: oracle.log_likelihood(moved(step), data)), rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_a_serial_prior_is_its_definition(kind):
    prior = replaced(Serial(core.Independent([2, 1], [0.5, 2.0]), kind, TIMES), origin=1.0)
    expected = oracle.prior_covariance(prior)
    precision, log_det, white = jax.jit(lambda x: (dense_precision(x), x.log_det(), x.whiten(np.eye(x.size))))(prior)
    assert_allclose(np.linalg.inv(precision), expected, atol=1e-12)
    assert_allclose(log_det, -np.linalg.slogdet(expected)[1], atol=1e-12)
    assert_allclose(white.T @ white, expected, atol=1e-12)


def test_a_smooth_is_a_natural_spline_penalised_by_its_curvature():
    values = np.random.default_rng(0).gamma(2, 50, 300)
    smooth = Smooth.over(values, 9)
    knots, x = smooth.ends[0] + smooth.knots * np.ptp(smooth.ends), np.linspace(*smooth.ends, 2_000_001)
    at_knots, at_values, between, beyond = np.split(
        evaluated(smooth, np.r_[knots, values, x[::10_000], x[-1] + 1e6][:, None])[1], [9, 309, 510]
    )
    spline = CubicSpline(knots, at_knots, bc_type="natural")
    assert_allclose(between, spline(x[::10_000]), atol=1e-9)
    assert_allclose(beyond[0], spline(x[-1]) + 1e6 * spline(x[-1], 1), rtol=1e-8)
    gaps = np.diff(knots)[np.searchsorted(knots[1:-1], x)]
    penalty = spline(x, 2).T * gaps[None] ** 3 @ spline(x, 2)
    assert_allclose(penalty / penalty[0, 0], np.eye(7), atol=1e-5)
    assert_allclose(np.vander(values, 2).T @ at_values, 0, atol=1e-6)
