import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import sparse, stats

import jaxfrk
from jaxfrk import JaxfrkError, core, plot
from jaxfrk.geometry.partition import Partition, _voronoi_neighbours
from jaxfrk.inference.sampling.adaptive import sample_adaptive
from tests.problems import survey

OPTIONS = core.Adaptive(regions=3, knots=3, most_knots=6, chains=2, warmup=50, draws=300)


def counts(n, seed):
    table = pd.DataFrame(np.random.default_rng(seed).random((n, 2)), columns=["x", "y"])
    table["truth"] = 0.5 + 2.5 * np.exp(-((table.x - 0.3) ** 2 + (table.y - 0.6) ** 2) / 0.012)
    return table.assign(z=np.random.default_rng(seed + 1).poisson(np.exp(table.truth)))


@pytest.fixture(scope="module")
def adaptive():
    return jaxfrk.fit("z ~ 1", counts(300, 0), ("x", "y"), family="poisson", method=OPTIONS, resolution=0.5)


@pytest.mark.slow
def test_without_the_likelihood_the_chain_has_its_prior(adaptive):
    posterior = adaptive._stored.estimate.posterior
    chains = sample_adaptive(adaptive.model, adaptive.data, posterior, jax.random.key(1), OPTIONS, power=0.0)
    found = np.bincount(np.count_nonzero(chains.ensemble.bumps.weights, axis=2).ravel(), minlength=7)
    assert_allclose(found / found.sum(), stats.poisson(3).pmf(range(7)) / stats.poisson(3).cdf(6), atol=0.03)
    assert np.sqrt(chains.values[..., 0]).mean() == pytest.approx(0.5, abs=0.15)  # the exponential prior of ξ's scale


@pytest.mark.slow
def test_local_knots_find_a_peak(adaptive, tmp_path):
    new = counts(300, 5)
    found = adaptive.predict(new, "latent")
    first = core.predict(
        adaptive.model,
        adaptive.data,
        core.Points(new[["x", "y"]].values, adaptive.data.covariates),
        adaptive._stored.estimate.posterior,
    )
    assert np.std(found["mean"] - new.truth) < 0.8 * np.std(first.mean - new.truth.values)
    assert new.truth.between(found.lower, found.upper).mean() > 0.85
    assert "in 3 regions" in adaptive.summary()
    assert [axes.get_title() for axes in plot.partition(adaptive).axes[:2]] == ["Regions", "Knots"]
    adaptive.save(tmp_path / "model")
    assert_frame_equal(jaxfrk.load(tmp_path / "model").predict(new, "latent"), found)


@pytest.mark.parametrize("seed", range(3))
def test_regions_are_contiguous_and_follow_the_residuals(seed):
    rng = np.random.default_rng(seed)
    points = rng.random((600, 2))
    high = points[:, 0] + 0.3 * points[:, 1] > 0.6
    parts = Partition.of(points, high + 0.1 * rng.normal(size=600), 5, 50)
    joined = _voronoi_neighbours(parts.tiles) & (parts.region[:, None] == parts.region[None])
    assert sparse.csgraph.connected_components(joined)[0] == 5
    assert pd.Series(high * 1.0).groupby(parts.label(points)).transform("var").mean() < 0.3 * high.var()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": core.Adaptive(regions=10)}, "A region needs 20 sites"),
        ({"std": 0.1}, "`std`"),
        ({"manifold": "sphere"}, "not flat"),
        ({"warp": "auto"}, "`warp`"),
    ],
)
def test_what_the_sampler_cannot_do_is_refused(options, message):
    with pytest.raises(JaxfrkError, match=message):
        jaxfrk.fit("z ~ 1", survey(), ("x", "y"), **{"method": "adaptive"} | options)
