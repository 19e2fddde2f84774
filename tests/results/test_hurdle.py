"""Hurdle models."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats

import jaxfrk
from jaxfrk import JaxfrkError, JaxfrkWarning, plot
from jaxfrk.linalg.static import replaced
from jaxfrk.results.predictive.distributions import Gaussian
from jaxfrk.results.predictive.products import NODES, Product
from tests import laplace_oracle
from tests.surveys import HAULS, NEW, XY, fit

RNG = np.random.default_rng(1)
PRESENT = RNG.random(400) < special.expit(3 * HAULS.x - 1)
TABLE = HAULS.assign(z=PRESENT * RNG.gamma(3, HAULS.swept * np.exp(HAULS.field) / 3))


@pytest.fixture(scope="module", params=[pytest.param("hurdle_gamma", marks=pytest.mark.slow)])
def hurdle(request):
    return fit("z ~ x", TABLE, family=request.param, exposure="swept")


def test_it_is_the_product_of_its_parts(hurdle):
    presence, amount, both = (hurdle.predict(NEW, variable=x)["mean"] for x in ("presence", "amount", None))
    assert_allclose(both, presence * amount, rtol=1e-6)
    assert np.corrcoef(both, special.expit(3 * NEW.x - 1) * np.exp(NEW.field))[0, 1] > 0.9
    assert_allclose(hurdle.coefficients.estimate["presence", "x"], 3, atol=2 * hurdle.coefficients.se["presence", "x"])
    sized = replaced(hurdle.data[0], size=np.ones(len(TABLE))), hurdle.data[1]
    expected = sum(laplace_oracle.Dense(*each).laplace() for each in zip(hurdle.model, sized, strict=True))
    value, slopes = jax.value_and_grad(jaxfrk.log_likelihood)(hurdle.model, hurdle.data)
    assert_allclose([value, hurdle.log_likelihood], expected, atol=1e-3)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


@pytest.mark.parametrize("target", ["mean", "observation", "latent"])
def test_predictions_match_draws(hurdle, target):
    found, draws = (
        hurdle.predict(NEW[:20], target, quantiles=0.6, exceed=[0, 0.7]),
        hurdle.simulate(NEW[:20], 6000, target),
    )
    assert_allclose(found["mean"], draws.mean(axis=1), rtol=0.06, atol=0.01)
    assert_allclose(found.sd, draws.std(axis=1), rtol=0.08)
    assert_allclose(found[["above_0", "above_0.7"]].T, [(draws > x).mean(axis=1) for x in (0, 0.7)], atol=0.025)
    assert draws.le(found["quantile_0.6"], axis=0).mean(axis=1).min() > 0.575
    assert draws.lt(found["quantile_0.6"], axis=0).mean(axis=1).max() < 0.625


def test_its_residuals_scores_totals_pictures_and_file(hurdle, tmp_path):
    residuals = hurdle.residuals()
    assert stats.kstest(residuals.residual, "norm").pvalue > 0.01
    assert np.mean(np.abs(residuals["mean"] / hurdle.predict(TABLE, "observation")["mean"] - 1)) < 0.1
    assert 0.93 < hurdle.score(TABLE)["coverage"] < 1
    assert_allclose(hurdle.total(NEW, "swept")["mean"], hurdle.predict(NEW)["mean"] @ NEW.swept, rtol=1e-6)
    assert all(draw(hurdle).axes for draw in (plot.maps, plot.residuals, plot.effects, plot.convergence))
    hurdle.save(tmp_path / "model")
    assert_frame_equal((loaded := jaxfrk.load(tmp_path / "model")).predict(NEW), hurdle.predict(NEW), check_exact=True)
    assert loaded.summary() == hurdle.summary()


@pytest.mark.slow
def test_groups_with_only_zeros_and_with_none():
    table = TABLE.assign(z=np.select([TABLE.year == 2001, TABLE.year == 2002], [0, TABLE.z + TABLE.swept], TABLE.z))
    with pytest.warns(JaxfrkWarning, match="'2002'.*has no zeros"):
        fits = fit("z ~ x", table, family="hurdle_lognormal", by="year")
    found = fits.predict(NEW, "observation", exceed=0).above_0.groupby(NEW.year).mean()
    assert_allclose(found, [0, 1, 0.6, 0.6], atol=0.12)
    assert fits.converged
    assert fits.coefficients.index.nlevels == 3


def test_the_distribution_of_a_product():
    rng = np.random.default_rng(0)
    draws = 3 * special.expit(rng.normal(-1, 1.5, 200_000)) * np.exp(rng.normal(0.5, 0.2, 200_000))
    found = Product(special.log_expit(-1 + 1.5 * NODES), Gaussian(np.array([0.5]), np.array([0.04])), np.array([3.0]))
    assert_allclose(np.ravel(found.moments()), [draws.mean(), draws.var()], rtol=0.01)
    assert_allclose([found.quantile(p)[0] for p in (0.05, 0.9)], np.quantile(draws, [0.05, 0.9]), rtol=0.02)
    assert_allclose(found.above(2.0), np.mean(draws > 2), atol=0.003)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE, {"family": "gamma"}, "use family='tweedie', or a hurdle"),
        (TABLE, {"family": "beta"}, "not strictly between 0 and 1"),
        (TABLE.assign(z=TABLE.z - 1), {"family": "tweedie"}, "'z' is negative in rows"),
        (TABLE.assign(z=0), {}, "'z' is zero in every row"),
        (TABLE.assign(z=TABLE.swept * (TABLE.index < 3)), {}, "above zero at 3 sites"),
        (TABLE, {"link": "sqrt"}, "Choose from 'log'"),
        (TABLE, {"formula": ["z ~ 1", "swept ~ 1"]}, "several formulas does not work with a hurdle"),
    ],
)
def test_a_mistake_is_named(table, options, message):
    with pytest.raises(JaxfrkError, match=re.escape(message)):
        jaxfrk.fit(**{"formula": "z ~ 1", "data": table, "coords": XY, "family": "hurdle_gamma"} | options)
