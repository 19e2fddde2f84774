"""The local scale."""

import jax
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxfrk
from jaxfrk import JaxfrkWarning, core
from jaxfrk.results.fit import Fit
from tests import oracle

pytestmark = pytest.mark.slow
XY = ("x", "y")


def terrain(rough, seed=0, n=1500):
    """A field that is `rough` times as rough in the east as in the west."""
    rng = np.random.default_rng(seed)
    points = rng.random((n, 2))
    root = np.linalg.cholesky(oracle.matern(points, points, 1.5, 0.08) + 0.01 * np.eye(n))
    scale = rough ** np.clip(4 * points[:, 0] - 1.5, 0, 1)
    return pd.DataFrame(points, columns=XY).assign(z=scale * (root @ rng.normal(size=n)))


TRAIN, TEST = terrain(6)[:500], terrain(6)[500:]


def stationary(fit):
    return Fit(fit._stored.with_model(fit.model.stationary))


@pytest.fixture(scope="module", params=["auto", 0])
def local(request):
    return jaxfrk.fit("z ~ 1", TRAIN, XY, neighbours=request.param)


def test_intervals_are_right_on_both_sides(local):
    for side in TEST[TEST.x < 0.3], TEST[TEST.x > 0.7]:
        assert 0.9 < local.score(side).coverage < 0.995
        assert not 0.9 < stationary(local).score(side).coverage < 0.995
    assert local.score(TEST).CRPS < 0.93 * stationary(local).score(TEST).CRPS
    assert_allclose(local.residuals().residual.groupby(TRAIN.x > 0.5).std(), 1, atol=0.15)
    assert "Local scale" in local.summary()


def test_predictions_draws_and_regions_agree(local):
    boxes = {"geometry": shapely.box(*np.array([[0.1, 0.1, 0.2, 0.2], [0.4, 0.4, 0.6, 0.6], [0.8, 0.8, 0.9, 0.9]]).T)}
    for new, target in (TEST[:30], "mean"), (TEST[:30], "observation"), (boxes, "mean"):
        found, draws = local.predict(new, target), local.simulate(new, 2000, target)
        assert_allclose(draws.std(axis=1), found.sd, rtol=0.08)
        assert_allclose((draws.mean(axis=1) - found["mean"]) / found.sd, 0, atol=0.1)
    ratio = local.predict(boxes) / stationary(local).predict(boxes)
    assert_allclose(ratio["mean"], 1)
    assert ratio.sd[0] < 0.6 < 1.1 < ratio.sd[2]


def test_the_core_and_the_file_have_it(local, tmp_path):
    new, found = TEST[:8], local.predict(TEST[:8])
    points = core.Points(new[list(XY)].to_numpy(), local.data.covariates[:8])
    for function in core.predict, jax.jit(core.predict):
        assert_allclose(function(local.model, local.data, points).variance, found.sd**2, rtol=1e-6)
    regions = core.Regions(points, np.arange(8), np.full(8, 2.0), 8)
    assert_allclose(core.predict(local.model, local.data, regions)[:2], [2 * found["mean"], 4 * found.sd**2], rtol=0.05)
    draws = core.simulate(local.model, local.data, points, jax.random.key(0), 2000)
    assert_allclose(draws.std(axis=0), found.sd, rtol=0.08)
    assert len(jax.tree.leaves(local.model)) == len(jax.tree.leaves(local.model.stationary))
    local.save(tmp_path / "model")
    assert_frame_equal(jaxfrk.load(tmp_path / "model").predict(new), found)


def test_it_fades_away_from_the_data(local):
    far = {"x": [-5.0, 6.0], "y": [0.5, 0.5]}
    with pytest.warns(JaxfrkWarning, match="does not fully reach"):
        found, plain = (fit.predict(far, "observation") for fit in (local, stationary(local)))
    assert_allclose(found, plain, rtol=1e-3)


def test_a_known_error_is_not_scaled():
    fit = jaxfrk.fit("z ~ 1", TRAIN, XY, std=0.1)
    assert fit.model.local is not None
    assert_allclose(fit.predict(TEST, "observation").sd ** 2 - fit.predict(TEST).sd ** 2, 0.01)


@pytest.mark.parametrize("seed", range(4))
def test_a_stationary_field_has_none(seed):
    assert jaxfrk.fit("z ~ 1", terrain(1, seed, 500), XY).model.local is None
