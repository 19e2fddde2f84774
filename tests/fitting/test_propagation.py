"""Families on the engine for points, as a user fits them."""

import re

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import jaxfrk
from benchmarks.surveys import catches
from jaxfrk import JaxfrkError, JaxfrkWarning, core
from jaxfrk.fitting import propagation
from tests.surveys import HAULS, NEW, XY, hauls

CELLS = pd.DataFrame(np.mgrid[0.025:1:0.05, 0.025:1:0.05].reshape(2, -1).T, columns=list(XY))
COUNTS = HAULS.assign(n=np.random.default_rng(0).poisson(HAULS.swept * np.exp(1 + HAULS.field + 0.3 * HAULS.u)))


def fit_counts(table, formula="n ~ u", **options):
    return jaxfrk.fit(formula, table, XY, **{"family": "poisson", "exposure": "swept"} | options)


@pytest.fixture(scope="module")
def counts():
    return fit_counts(COUNTS)


def test_counts_at_points_get_it_by_default(counts):
    assert counts.converged
    assert "Expectation propagation, converged" in counts.summary()
    assert np.std(counts.predict(NEW, "latent")["mean"] - NEW.field - 0.3 * NEW.u) < 0.17
    assert abs(counts.coefficients.estimate["u"] - 0.3) < 2.5 * counts.coefficients.se["u"] < 0.1
    assert_allclose(counts.predict(COUNTS, "observation")["mean"].sum(), COUNTS.n.sum(), rtol=0.005)
    assert stats.kstest(counts.residuals().residual, "norm").pvalue > 0.01


def test_the_core_agrees_with_the_fit(counts):
    assert_allclose(core.log_likelihood(counts.model, counts.data), counts.log_likelihood, atol=0.05)
    found, expected = core.predict(counts.model, counts.data, counts.points(NEW)), counts.predict(NEW, "latent")
    assert_allclose(found.mean, expected["mean"], atol=0.005)
    assert_allclose(found.variance, expected.sd**2, rtol=0.01)


def test_it_is_saved_whole(counts, tmp_path):
    counts.save(tmp_path / "model")
    loaded = jaxfrk.load(tmp_path / "model")
    assert_frame_equal(loaded.predict(NEW, "observation"), counts.predict(NEW, "observation"), check_exact=True)
    assert loaded.summary() == counts.summary()


def test_each_group_gets_the_fit_that_it_would_get_alone(counts):
    both = pd.concat([COUNTS.assign(area="a"), COUNTS[:300].assign(area="b")])
    assert_frame_equal(fit_counts(both, by="area")["a"].predict(NEW), counts.predict(NEW), rtol=1e-9)


@pytest.mark.parametrize(
    "values",
    [np.arange(400) == 7, COUNTS.n * (COUNTS.year != 2002), np.round(3e6 * COUNTS.swept * np.exp(COUNTS.field))],
    ids=["one event", "a year of zeros", "millions"],
)
def test_hard_counts_give_a_finite_fit_whose_means_lie_within_their_intervals(values):
    fitted = fit_counts(table := COUNTS.assign(n=values * 1), "n ~ C(year)")
    found = fitted.predict(table)
    assert fitted.converged
    assert found["mean"].between(found.lower, found.upper).all()
    assert abs(found["mean"] @ table.swept - table.n.sum()) < 2 + 0.02 * table.n.sum()


@pytest.mark.slow
def test_one_patch_is_not_overpredicted_and_the_log_link_names_the_soft_one():
    inside = np.hypot(HAULS.x - 0.5, HAULS.y - 0.5) < 0.2
    table = HAULS.assign(n=np.random.default_rng(1).negative_binomial(2, 2 / (2 + 100 * inside)), swept=1)
    with pytest.warns(JaxfrkWarning, match="times the data.*link='soft'"):
        logs = fit_counts(table, "n ~ 1", family="negative_binomial").total(CELLS, 1 / 400).iloc[0]
    soft = fit_counts(table, "n ~ 1", family="negative_binomial", link="soft")
    found = soft.total(CELLS, 1 / 400).iloc[0]
    assert logs.lower < logs["mean"] < logs.upper
    assert found.lower < 4 * np.pi < found.upper < logs.upper
    assert soft.parameters.estimate["softness"] > 0.1


@pytest.mark.slow
def test_the_scatter_of_rare_flocks_is_not_taken_for_a_field():
    rng = np.random.default_rng(2)
    table = HAULS.assign(n=rng.poisson(500, len(HAULS)) * (rng.random(len(HAULS)) < 0.12), swept=1)
    with pytest.warns(JaxfrkWarning, match="times the data"):  # so few flocks leave the mean's upper tail long
        fitted = fit_counts(table, "n ~ 1", family="negative_binomial")
    assert fitted.parameters.estimate.filter(like="variance").sum() < 1
    assert fitted.predict(CELLS)["mean"].mean() < 2 * table.n.mean()


def test_stand_ins_that_do_not_settle_give_a_warning_and_no_nan(monkeypatch):
    monkeypatch.setattr(propagation, "has_settled", lambda _: False)
    with pytest.warns(JaxfrkWarning, match="did not converge.*method='laplace'"):
        fitted = fit_counts(COUNTS)
    assert not fitted.converged
    assert np.isfinite(fitted.predict(NEW)).all(axis=None)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ar1", "random_walk"])
def test_periods_and_effects_with_a_year_of_no_catch(kind):
    def latent(table):
        return 1 + table.field + 0.7 * np.sin(4 * table.y + 0.6 * table.year) + 0.6 * np.sin(2 * table.w)

    table = HAULS.assign(z=catches(np.random.default_rng(0), np.exp(latent(HAULS)), 1.0) * (HAULS.year != 2002))
    fitted = jaxfrk.fit("z ~ C(year) + s(w) + (1 | vessel)", table, XY, family="tweedie", time="year", dynamics=kind)
    new, empty = NEW[NEW.year != 2002], fitted.predict(NEW.assign(year=2002))
    assert np.std(fitted.predict(new, "latent")["mean"] - latent(new)) < 0.35
    assert (empty["mean"] < np.minimum(empty.upper, 0.01 * table.z.mean())).all()
    assert {"changing field 1: variance", "lasting field 2: variance", "s(w): variance"} < set(fitted.parameters.index)
    assert "Lasting field" in fitted.summary()


@pytest.mark.slow
@pytest.mark.parametrize(("family", "option"), [("student_t", "std"), ("gamma", "weights")])
def test_errors_and_weights_set_the_scatter_of_each_row(family, option):
    def measured(table, seed):
        rng, sd = np.random.default_rng(seed), np.where(table.u > 0, 0.1, 0.6)
        if family == "gamma":
            return table.assign(z=rng.gamma(sd**-2, np.exp(table.field) * sd**2), given=sd**-2)
        return table.assign(z=table.field + sd * rng.standard_t(4, len(table)), given=sd)

    fitted, new = (
        jaxfrk.fit("z ~ 1", measured(HAULS, 0), XY, family=family, **{option: "given"}),
        measured(hauls(1000, 1), 1),
    )
    found, residuals = fitted.predict(new, "observation", level=0.8), fitted.residuals().residual
    assert new.z.between(found.lower, found.upper).groupby(new.given).mean().between(0.68, 0.9).all()
    assert residuals.groupby(HAULS.u > 0).std().between(0.85, 1.15).all()
    draws = fitted.simulate(new[:10], 3000, "observation")
    assert_allclose(
        draws.quantile(0.9, axis=1) - draws.quantile(0.1, axis=1), (found.upper - found.lower)[:10], rtol=0.1
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "ep", "neighbours": 0}, "method='ep' needs `neighbours` above 0"),
        ({"method": "ep", "barrier": shapely.box(0, 0, 1, 0.1)}, "method='ep' does not work with `barrier`"),
        ({"method": "laplace", "kernel": "matern32"}, "A `kernel` does not work with method='laplace'"),
        ({"weights": "swept"}, "Poisson does not work with `weights`"),
        ({"family": "tweedie", "std": 0.1}, "Tweedie does not work with `std`"),
        ({"family": "tweedie", "weights": "swept", "resolution": 0.5}, "Only the engine for points"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(JaxfrkError, match=re.escape(message)):
        fit_counts(COUNTS, **options)


@pytest.mark.slow
def test_the_draws_behind_yearly_totals_agree_with_each_years_own_cells():
    table = HAULS.assign(z=catches(np.random.default_rng(0), np.exp(1 + 2 * np.sin(9 * HAULS.x + 2 * HAULS.year)), 1.0))
    fitted = jaxfrk.fit("z ~ 1", table, XY, family="tweedie", time="year", dynamics="independent", link="soft")
    found = fitted.total(CELLS, 1, "year", times="all").loc[2004]
    sums = fitted.simulate(CELLS.assign(year=2004), 2000).sum()
    assert_allclose(found["mean"], sums.mean(), rtol=0.02)
    assert_allclose(found[["lower", "upper"]], sums.quantile([0.025, 0.975]), rtol=0.04)
