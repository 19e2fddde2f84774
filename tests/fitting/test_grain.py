"""Anisotropy in any direction on lattices, and what they leave unresolved."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import linalg, special

import jaxfrk
from jaxfrk import core
from jaxfrk.fitting import grain
from jaxfrk.linalg.static import replaced
from jaxfrk.linalg.symmetric import traceless
from jaxfrk.priors.abstract import dense_precision
from jaxfrk.priors.roughness import roughness
from jaxfrk.results.summary.field import fields
from tests import oracle
from tests.problems import problem

pytestmark = pytest.mark.slow
XY = ("x", "y")


def ridges(ratio, degrees, n=900):
    rng, angle = np.random.default_rng(0), np.radians(degrees)
    points = rng.random((n, 2))
    turned = points @ np.array([[np.cos(angle), -ratio * np.sin(angle)], [np.sin(angle), ratio * np.cos(angle)]])
    field = np.linalg.cholesky(oracle.matern(turned, turned, 1.5, 0.15 * ratio) + 1e-9 * np.eye(n)) @ rng.normal(size=n)
    table = pd.DataFrame(points, columns=XY).assign(field=field, z=field + 0.2 * rng.normal(size=n))
    return table.assign(count=rng.poisson(np.exp(1 + field)))


@pytest.mark.parametrize("shape", [(5, 4), (4, 3, 3)])
def test_the_precision_is_that_of_its_definition(shape):
    d, rng = len(shape), np.random.default_rng(0)
    prior = jax.tree.map(lambda x: x + 0.5 * rng.normal(size=x.shape), core.Lattice([shape]).rotatable())
    root = linalg.expm(np.tensordot(prior.grain, traceless(d), 1) / 2)
    tensor = root @ np.diag(np.exp(np.array(prior.anisotropy[0]) @ linalg.helmert(d))) @ root
    units = np.eye(np.prod(shape)).reshape(*shape, -1)
    shifted = np.exp(-2 * float(prior.log_range[0])) * np.eye(np.prod(shape))
    for i, j in itertools.product(range(d), repeat=2):
        slopes = [np.diff(units, axis=a) for a in (i, j)]
        if i != j:
            slopes = [(np.delete(x, 0, a) + np.delete(x, -1, a)) / 2 for x, a in zip(slopes, (j, i), strict=True)]
        shifted += tensor[i, j] * slopes[0].reshape(-1, len(shifted)).T @ slopes[1].reshape(-1, len(shifted))
    m, found = special.expit(float(prior.logit_smoothness[0])), np.asarray(dense_precision(prior))
    assert_allclose(
        found, float(prior.scales()[0]) * (m * shifted @ shifted + (1 - m) * shifted), atol=2e-3 * found.max()
    )
    assert np.linalg.inv(found).diagonal().mean() == pytest.approx(float(prior.variance()[0]), rel=0.2)


def test_the_score_is_the_derivative_of_the_likelihood():
    model, data = problem("plane", "dense")
    fitted = jax.device_get(core.estimate(model, data))

    def at(tilt):
        prior = replaced(fitted.model.prior, grain=np.array([0, tilt]))
        return core.log_likelihood(replaced(fitted.model, prior=prior), data)

    assert_allclose(at(0.0), fitted.log_likelihood)
    assert_allclose(grain._scores(fitted, fitted.model.prior, 0), oracle.derivative(at), rtol=0.02, atol=0.01)


@pytest.mark.parametrize("kind", ["plane", "pruned"])
def test_roughness_is_that_of_second_differences(kind):
    model = problem(kind, "dense")[0]
    basis = core.Splines.covering([0, 0], [1, 1], 1 / 12, [grid.stride for grid in model.basis.grids], padding=4)
    lattices = core.Lattice([grid.shape for grid in basis.grids], [0.5, 1], 1.0)
    prior = lattices if kind == "plane" else core.Independent(basis.sizes, np.array([0.5, 1]))
    points, covariance = np.random.default_rng(0).random((400, 2)), oracle.prior_covariance(prior)
    at = [oracle.basis_matrix(basis, points + step[None] / 12) for step in np.r_[np.eye(2), -np.eye(2), [[0, 0]]]]
    rows = np.r_[at[0] + at[2] - 2 * at[4], at[1] + at[3] - 2 * at[4]]
    expected = np.mean(np.sum(rows @ covariance * rows, axis=1)) / 6
    assert_allclose(roughness(prior, [grid.stride for grid in basis.grids], 2), expected, rtol=0.07)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_grain_is_found_and_helps(family, monkeypatch, tmp_path):
    table, formula = ridges(5, 125), "z ~ 1" if family == "gaussian" else "count ~ 1"
    fit = jaxfrk.fit(formula, table[:300], XY, family=family, neighbours=0)
    found = next(fields(fit._stored))[1].extent(2)
    assert abs(found.direction - 125) < 8
    assert 3 < found.ratio < 8
    assert fit.parameters.estimate["resolution 1: tilt, axes 1 and 2"] < -0.6
    fit.save(tmp_path / "model")
    assert_frame_equal(jaxfrk.load(tmp_path / "model").predict(table), fit.predict(table))
    monkeypatch.setattr(grain, "_PROMISED", np.inf)
    plain = jaxfrk.fit(formula, table[:300], XY, family=family, neighbours=0)
    errors = [np.std(each.predict(table[300:], "latent")["mean"] - table.field[300:]) for each in (fit, plain)]
    assert errors[0] < 0.9 * errors[1]


@pytest.mark.parametrize(("ratio", "degrees"), [(1, 0), (3, 90)])
def test_no_grain_is_fitted_without_a_cause(ratio, degrees):
    lines = []
    fit = jaxfrk.fit("z ~ 1", ridges(ratio, degrees)[:300], XY, neighbours=0, progress=lines.append)
    assert fit.model.prior.grain is None
    assert not any("again" in line for line in lines)
