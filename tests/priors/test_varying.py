"""A variance or a range that varies, and barriers."""

import jax
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxfrk
from jaxfrk import JaxfrkError, core, plot
from jaxfrk.linalg.static import replaced
from tests import oracle
from tests.problems import problem, survey

pytestmark = pytest.mark.slow


def covariance(prior):
    terms, upper = prior.terms(), np.zeros((prior.size,) * 2)
    np.add.at(
        upper,
        (terms.rows, terms.columns),
        np.asarray(jax.jit(type(prior).coefficients)(prior))[terms.term] * terms.weight,
    )
    return np.linalg.inv(upper + np.triu(upper, 1).T)


def test_a_varying_prior_has_the_dense_likelihood():
    (model, data), rng = problem("plane", "sparse"), np.random.default_rng(0)
    design, weights = rng.normal(size=(model.basis.size, 2)), np.array([0.3, -0.2])
    assert_allclose(covariance(core.VaryingRange(model.prior, design)), oracle.prior_covariance(model.prior), atol=1e-9)
    prior = core.VaryingVariance(core.VaryingRange(model.prior, design), design)
    prior = replaced(prior, log_scale=replaced(prior.log_scale, weights=weights))
    scaled = oracle.basis_matrix(model.basis, data.coords) * np.exp(design @ weights)
    total = scaled @ oracle.prior_covariance(model.prior) @ scaled.T + 0.1 * np.eye(len(scaled))
    expected = oracle.stats.multivariate_normal(data.covariates @ model.beta, total).logpdf(data.response)
    assert_allclose(jaxfrk.log_likelihood(replaced(model, prior=prior), data), expected, rtol=1e-9)


def test_a_range_varies_and_the_variance_stays():
    side = np.repeat([-1.0, 1.0], 200)[:, None]
    prior = core.VaryingRange(core.Lattice([(400,)], 2.0, 6.0, 0.5), side)
    found = covariance(replaced(prior, log_stretch=replaced(prior.log_stretch, weights=np.array([0.7]))))
    for node, sign in ((100, -1), (300, 1)):
        even = oracle.prior_covariance(core.Lattice([(400,)], 2.0, 6 * np.exp(sign * 2 * np.tanh(0.35)), 0.5))
        assert_allclose(found[node, node : node + 20], even[node, node : node + 20], atol=0.02)


def test_a_covariate_drives_the_variance(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": np.sort(rng.random(300))}).assign(relief=lambda table: np.sin(7 * table.x))
    root = np.linalg.cholesky(oracle.matern(table[["x"]].values, table[["x"]].values, 0.5, 0.02))
    table["z"] = np.exp(table.relief) * (root @ rng.normal(size=300)) + 0.05 * rng.normal(size=300)
    fitted = jaxfrk.fit("z ~ 1", table, "x", varying={"variance": "relief"}, resolution=0.25)
    slope = fitted.parameters.loc["resolution 1: log sd by relief"]
    assert abs(slope.estimate - table.relief.std()) < 3 * slope.se < 0.4
    assert plot.surfaces(fitted).axes[0].get_title() == "Standard deviation"
    fitted.save(tmp_path / "model")
    assert_frame_equal(jaxfrk.load(tmp_path / "model").predict(table[["x"]]), fitted.predict(table[["x"]]))


def test_correlation_does_not_cross_a_barrier():
    rng, spit = np.random.default_rng(0), shapely.box(0.44, -1, 0.56, 0.75)
    table = pd.DataFrame(rng.random((330, 2)), columns=["x", "y"])
    table = table[~shapely.intersects_xy(spit, table.x, table.y)]
    table["z"] = np.sign(table.x - 0.5) * np.maximum(0.75 - table.y, 0) + np.sin(11 * table.y + 9 * table.x)
    table["z"] += 0.1 * rng.normal(size=len(table))
    fitted = jaxfrk.fit("z ~ 1", table, ("x", "y"), barrier=spit)
    assert "a barrier" in fitted.summary()
    functions = oracle.basis_matrix(fitted.model.basis, [[0.4, 0.15], [0.6, 0.15], [0.2, 0.15]])
    among = functions @ covariance(fitted.model.prior) @ functions.T
    across, open_water = among[0, 1:] / np.sqrt(among[0, 0] * among.diagonal()[1:])
    assert abs(across) < 0.1 * open_water


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"varying": "mean"}, "Choose from 'variance', 'range'"),
        ({"varying": {"range": "height"}}, "no column 'height'"),
        ({"varying": {"range": "one"}}, "same everywhere"),
        ({"varying": "range", "basis": "bisquare"}, "default basis"),
        ({"varying": "variance", "basis": "fourier"}, "with centres"),
        ({"barrier": shapely.Point(0, 0)}, "polygons or lines"),
        ({"barrier": shapely.box(50, 50, 60, 60)}, "outside the map"),
    ],
)
def test_what_cannot_vary_is_refused(options, message):
    with pytest.raises(JaxfrkError, match=message):
        jaxfrk.fit("z ~ 1", survey().assign(one=1), ("x", "y"), **options)
