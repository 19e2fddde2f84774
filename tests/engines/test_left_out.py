"""Leaving one out, against fitting the dense model to the other rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfrk
from jaxfrk import core
from jaxfrk.engines.neighbours import exact
from jaxfrk.linalg.static import replaced
from tests import oracle
from tests.problems import FUSED, KINDS, problem, survey

pytestmark = pytest.mark.slow


def refitted(covariance, covariates, response):
    """The mean and variance of each measurement, by universal kriging from the others."""
    found = []
    for row in range(len(response)):
        others = np.arange(len(response)) != row
        x, zeros = covariates[others], np.zeros((covariates.shape[1],) * 2)
        right = np.r_[covariance[others, row], covariates[row]]
        weights = np.linalg.solve(np.block([[covariance[others][:, others], x], [x.T, zeros]]), right)
        found.append((weights[: len(x)] @ response[others], covariance[row, row] - weights @ right))
    return np.transpose(found)


@pytest.mark.parametrize("kind", [*KINDS, FUSED])
def test_lattices_equal_a_refit(kind):
    model, data = problem(kind, "dense")
    covariates = np.zeros((len(data.response), 0)) if data.covariates is None else data.covariates
    found = model.condition(replaced(data, covariates=covariates), model.condition(data).posterior).left_out()
    expected = refitted(oracle.data_covariance(model, data), covariates, data.response)
    assert_allclose([found.mean, found.variance + found.error], expected, rtol=1e-8, atol=1e-8)


def test_nothing_cancels_without_an_error():
    model, data = problem("line, known error", "dense")
    data = replaced(data, std=np.full(len(data.std), 1e-7))
    found = model.condition(data).left_out()
    expected = refitted(oracle.data_covariance(model, data), data.covariates, data.response)
    assert_allclose([found.mean, found.variance], expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("kind", ["plane", "pruned, repeats with known error"])
@pytest.mark.parametrize(("basis", "neighbours", "error"), [(False, 15, 1e-8), (True, 89, 1e-8), (False, 0, 0.02)])
def test_neighbours_equal_a_refit(kind, basis, neighbours, error, monkeypatch):
    lattice, data = problem(kind, "dense")
    if not neighbours:
        monkeypatch.setattr(exact, "ALL_SITES", 0)
    smooth = (lattice.basis, lattice.prior) if basis else None
    scales = core.Scales(0.7, 0.2, [1.0, 1.0], 0.5)
    scales = replaced(scales, logit_smoothness=np.array([[40.0, 0]]))
    model = core.Vecchia(scales, lattice.noise, lattice.beta, neighbours=neighbours or 40, smooth=smooth)
    absent = replaced(lattice, basis=replaced(lattice.basis, origin=lattice.basis.origin + 1e3))
    covariance = oracle.data_covariance(lattice if basis else absent, data)
    covariance += 0.7 * oracle.matern(data.places, data.places, 0.5, 0.2)
    found = model.condition(data).left_out()
    expected = refitted(covariance, data.covariates, data.response)
    assert_allclose([found.mean, found.variance + found.error], expected, rtol=error, atol=error)


def test_a_filter_equals_a_refit():
    table = survey(72).assign(day=np.arange(72) % 6)
    basis = core.Splines.covering([0, 0], [1, 1], 0.5, padding=0)
    fit = jaxfrk.fit("z ~ depth", table, ("x", "y"), time="day", dynamics="scalar", basis=basis)
    series, found = fit.data, fit.residuals()
    for row in 0, 40:
        others = core.Data(series.coords, series.response, series.covariates).taken(np.delete(np.arange(72), row))
        mean, variance, _ = core.predict(
            fit.model, core.Series.of(others), core.Points(series.coords[[row]], series.covariates[[row]])
        )
        assert_allclose(found.iloc[row, :2], np.r_[mean, np.sqrt(variance + fit.model.noise.error)], rtol=1e-7)
