"""Several variables at once."""

import jax
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import linalg

import jaxfrk
from jaxfrk import JaxfrkError, core, log_likelihood
from jaxfrk.linalg.static import replaced
from tests import oracle
from tests.engines.test_kalman import SPACE, jittered, lattice, rows

pytestmark = pytest.mark.slow
SCALES, SIZES = [1.0, 2.0, 0.5], SPACE.sizes


def joint_form(rng):
    prior = core.Coregional(lattice(SPACE, rng), SCALES)
    prior = replaced(prior, slopes=rng.normal(size=(3, 1, 2)), log_factors=rng.normal(size=(2, 2)))
    covariance = np.zeros((3, SPACE.size) * 2)
    for level, own in enumerate(np.split(np.arange(SPACE.size), SIZES[:1])):
        slopes = np.zeros((3, 3))
        slopes[[1, 2, 2], [0, 0, 1]] = prior.slopes[:, 0, level]
        root = np.diag(SCALES) @ np.linalg.inv(np.eye(3) - slopes) * np.exp(np.r_[0, prior.log_factors[:, level]] / 2)
        in_space = oracle.prior_covariance(prior.space)[np.ix_(own, own)]
        covariance[np.ix_(range(3), own, range(3), own)] = np.einsum("ab,ij->aibj", root @ root.T, in_space)
    return prior, covariance.reshape(3 * SPACE.size, -1)


def conditional_form(rng):
    shift = linalg.block_diag(*(np.eye(size, k=1) for size in SIZES))
    prior = core.Conditional([lattice(SPACE, rng) for _ in SCALES], {0: [2, 1], 1: [2]}, SCALES, [shift])
    prior, regression = jittered(prior, rng, 0.8), np.zeros((3, SPACE.size) * 2)
    for (i, j), slopes in zip([(0, 2), (0, 1), (1, 2)], np.repeat(prior.slopes, SIZES, axis=2), strict=True):
        regression[i, :, j] = SCALES[i] / SCALES[j] * (np.diag(slopes[0]) + slopes[1][:, None] * shift)
    carry = np.linalg.inv(np.eye(3 * SPACE.size) - regression.reshape(3 * SPACE.size, -1))
    return prior, carry @ linalg.block_diag(*map(oracle.prior_covariance, prior.priors)) @ carry.T


@pytest.mark.parametrize(("form", "solver"), [(joint_form, "sparse"), (conditional_form, "dense")])
def test_both_forms_are_the_dense_model(form, solver):
    rng, errors = np.random.default_rng(0), np.array([0.1, 0.3, 0.05])
    (prior, covariance), variable = form(rng), np.arange(75) % 3
    coords, covariates = rows(rng, variable)
    model = core.Model(core.Stacked(SPACE, 3), prior, core.Noise(error=errors), [1.0, -0.5], solver=solver)
    data = core.Data(coords, rng.normal(size=75), covariates, source=variable)

    def design(coords):
        own = np.einsum("nv,nr->nvr", np.eye(3)[coords[:, 2].astype(int)], oracle.basis_matrix(SPACE, coords[:, :2]))
        return own.reshape(len(coords), -1)

    joint = oracle.Joint(design, covariance, data, errors[variable])
    assert_allclose(log_likelihood(model, data), joint.log_likelihood(model.beta), rtol=1e-8)
    joint.check(core.predict, model, core.Points(*rows(rng, np.arange(9) // 3)), rng)
    white = jax.jit(type(prior).whiten)(prior, v := rng.normal(size=(prior.size, 2)))
    assert_allclose(white.T @ white, v.T @ covariance @ v, rtol=1e-8)
    if form is joint_form:
        assert_allclose(
            prior.variance(), [part.mean() for part in np.split(covariance.diagonal(), np.cumsum(prior.sizes)[:-1])]
        )


def field(x, y):
    return np.sin(7 * x) * np.cos(5 * y)


def test_a_cheap_variable_informs_a_costly_one(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((150, 2)), columns=["x", "y"])
    table["cheap"] = 500 - 100 * field(table.x, table.y) + rng.normal(0, 10, 150)
    table["costly"] = (truth := field(table.x, table.y) + table.x) + rng.normal(0, 0.1, 150)
    table.loc[15:, "costly"] = np.nan
    fitted = jaxfrk.fit(["costly ~ x", "cheap ~ 1"], table, ("x", "y"), resolution=0.4)
    found = fitted.predict(table[["x", "y"]])
    assert np.std(found["costly", "mean"] - truth) < 0.12
    assert truth.between(found["costly", "lower"], found["costly", "upper"]).mean() > 0.85
    assert fitted.coefficients.index.tolist() == [("costly", "Intercept"), ("costly", "x"), ("cheap", "Intercept")]
    assert fitted.parameters.estimate["cheap, resolution 1: correlation with costly"] < -0.8
    assert "joint" in fitted.summary()

    draws, cross = fitted.simulate(table[:4], 3000), fitted.cross_covariance(table[:4], "costly", "cheap")
    scale = (found["costly", "sd"] * found["cheap", "sd"])[:4]
    assert_allclose(np.cov(draws["costly"], draws["cheap"]).diagonal(4) / scale, cross / scale, atol=0.06)
    fitted.save(tmp_path / "model")
    assert_frame_equal(jaxfrk.load(tmp_path / "model").predict(table, variable="cheap"), found["cheap"])


def test_each_variable_has_its_own_family_and_support():
    rng = np.random.default_rng(0)
    points = pd.DataFrame(rng.random((120, 2)), columns=["x", "y"])
    points["level"] = field(points.x, points.y) + rng.normal(0, 0.1, 120)
    x, y = rng.uniform(0.1, 0.9, (2, 25))
    areas = pd.DataFrame({"geometry": shapely.box(x - 0.05, y - 0.05, x + 0.05, y + 0.05), "people": 30.0})
    areas["cases"] = rng.poisson(30 * np.exp(field(x, y)))
    options = {"family": {"cases": "poisson"}, "exposure": {"cases": "people"}, "conditional": {"cases": "level"}}
    fitted = jaxfrk.fit(
        ["level ~ 1", "cases ~ 1"], {"cases": areas, "level": points}, ("x", "y"), resolution=0.4, **options
    )
    found = fitted.predict(points)
    assert np.std(np.log(found["cases", "mean"]) - field(points.x, points.y)) < 0.15
    assert fitted.parameters.estimate["level: dispersion"] == pytest.approx(0.01, rel=0.6)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (["a ~ 1", "b ~ 1"], {"conditional": {"a": "b", "b": "a"}}, "cycle: a -> b -> a"),
        (["a ~ 1", "b ~ 1"], {"conditional": {"a": "c"}}, "names 'c'"),
        (["a ~ 1", "b ~ 1"], {"family": {"c": "poisson"}}, "each of the variables"),
        (["a ~ 1", "b ~ 1"], {"warp": "auto"}, "`warp`"),
        (["a ~ 1", "a ~ x"], {}, "different responses"),
        ("a ~ 1", {"conditional": {}}, "One formula"),
    ],
)
def test_bad_input(formula, options, message):
    table = pd.DataFrame(np.random.default_rng(0).random((30, 3)), columns=["x", "a", "b"])
    with pytest.raises(JaxfrkError, match=message):
        jaxfrk.fit(formula, table, "x", **options)
