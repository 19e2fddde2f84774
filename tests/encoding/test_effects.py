"""Smooths, random intercepts and varying coefficients, as a user writes them."""

import re

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from scipy.interpolate import RBFInterpolator

import jaxfrk
from jaxfrk import JaxfrkError, JaxfrkWarning, core, plot
from jaxfrk.basis.effects.levels import Levels
from jaxfrk.basis.effects.sheet import Sheet
from jaxfrk.basis.effects.slopes import Slopes
from jaxfrk.encoding.formulas.formula import parse
from jaxfrk.linalg.static import replaced
from jaxfrk.priors.covarying import Covarying
from jaxfrk.results.effects import changes, random_effects
from tests.surveys import HAULS, NEW, VESSELS, XY, fit

FORMULA = "z ~ s(w) + (1 | vessel) + field(u)"


@pytest.fixture(scope="module", params=[pytest.param(x, marks=pytest.mark.slow) for x in ("auto", 0)])
def additive(request):
    return jaxfrk.fit(FORMULA, HAULS, XY, neighbours=request.param)


def test_each_effect_is_found(additive):
    found, truth = additive.predict(NEW), NEW.field + NEW.effects
    assert np.std(found["mean"] - truth) < 0.15
    assert truth.between(found.lower, found.upper).mean() > 0.9
    stored, w = additive._stored, np.linspace(0, 1.8, 10)
    mean, variance = changes(stored, stored.encoding, pd.DataFrame({"w": w, "u": 0.0}))
    assert np.all(np.abs(mean - 0.6 * np.sin(2 * w[1:])) < 3 * variance**0.5)
    assert np.corrcoef(random_effects(stored, stored.encoding)["vessel"]["mean"], list(VESSELS.values()))[0, 1] > 0.98
    assert {"s(w): variance", "(1 | vessel): variance", "field(u): variance"} < set(additive.parameters.index)
    assert re.search(r"\(1 \| vessel\) +10 levels", additive.summary())
    assert len(plot.effects(additive).axes) == 3
    assert_allclose(jaxfrk.log_likelihood(additive.model, additive.data), additive.log_likelihood)


def test_a_new_level_has_the_mean_and_the_variance_of_the_population(additive):
    one, variance = NEW.iloc[[0] * 60].reset_index(), additive.parameters.estimate["(1 | vessel): variance"]
    new = one.assign(vessel=["p", "p", *(f"q{k}" for k in range(58))])  # more than there are spare coefficients
    found, known = additive.predict(new), additive.predict(one[:10].assign(vessel=list(VESSELS)))
    assert_allclose(found, found.iloc[[0] * 60], rtol=1e-8)
    assert_allclose(found["mean"][0], known["mean"].mean(), atol=0.03)
    assert variance < found.sd[0] ** 2 < 1.3 * variance
    correlation = np.corrcoef(additive.simulate(new, 500, fine_scale="instrument"))
    assert correlation[0, 1] > 0.99
    assert np.triu(correlation[1:, 1:], 1).max() < 0.4


def test_it_is_saved_whole(additive, tmp_path):
    additive.save(tmp_path / "model")
    assert_frame_equal(jaxfrk.load(tmp_path / "model").predict(NEW), additive.predict(NEW), check_exact=True)


@pytest.mark.slow
def test_the_smoothness_follows_the_data():
    straight, wavy = (
        fit("z ~ s(w)", HAULS.assign(z=HAULS.z - HAULS.effects + x)) for x in (HAULS.w, np.sin(5 * HAULS.w))
    )
    at = NEW.assign(x=0.5, y=0.5)
    assert np.std(straight.predict(at)["mean"] - at.w) < 0.04
    assert np.std(wavy.predict(at)["mean"] - np.sin(5 * at.w)) < 0.1


@pytest.mark.slow
def test_through_a_link_a_smooth_stays_level_beyond_its_data():
    fitted = fit("catch ~ s(w, k=6)", family="tweedie", exposure="swept")
    with pytest.warns(JaxfrkWarning, match="1 of 2 values lie well beyond"):
        found = fitted.predict({"x": 0.5, "y": 0.5, "w": [HAULS.w.max(), 50]})
    assert_allclose(found.iloc[0], found.iloc[1])


@pytest.mark.slow
def test_rows_at_one_place_still_share_its_fine_scale():
    rng, table = np.random.default_rng(0), HAULS.assign(x=np.resize(HAULS.x[:40], 400), y=np.resize(HAULS.y[:40], 400))
    truth = np.resize(rng.normal(size=40), 400) + np.sin(2 * table.w)
    fitted = fit("z ~ s(w)", table.assign(z=truth + rng.normal(0, 0.3, 400)))
    estimate, se = fitted.parameters.loc["places: variance"]
    assert abs(np.log(estimate)) < 3 * se / estimate
    assert np.std(fitted.predict(table)["mean"] - truth) < 0.15


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains cannot be trusted")
def test_codes_in_a_file_groups_and_the_sampler(tmp_path):
    table = HAULS.assign(vessel=HAULS.vessel.map(lambda name: f"00{ord(name)}"), half=HAULS.index % 2)
    table.to_csv(tmp_path / "hauls.csv", index=False)
    fits = fit("z ~ s(w, k=5) + (1 | vessel)", tmp_path / "hauls.csv", by="half")
    assert_frame_equal(fits.predict(table.assign(vessel=table.vessel.astype(int))), fits.predict(table))
    sampled = fit("z ~ s(w, k=5) + (1 | vessel)", table[table.half == 0], method=core.NUTS(2, 60, 100))
    assert_allclose(sampled.predict(table[:40])["mean"], fits[0].predict(table[:40])["mean"], atol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("neighbours", ["auto", 0])
def test_slopes_smooths_by_level_and_of_two_covariates_and_an_offset_are_found(neighbours, tmp_path):
    def truth(table):
        curves = np.where(table.year < 2003, np.sin(2 * table.w), table.w**2 / 2)
        sheet = np.sin(3 * table.swept) * np.tanh(table.v)
        return table.field + curves + sheet + table.vessel.map(VESSELS) * (1 + table.u) + 5 * table.known

    rng = np.random.default_rng(5)
    table, new = (
        x.assign(era=np.where(x.year < 2003, "early", "late"), v=rng.uniform(-2, 2, len(x)), known=rng.random(len(x)))
        for x in (HAULS, NEW)
    )
    formula = "z ~ era + s(w, by=era, k=8) + s(swept, v) + (u | vessel) + offset(5 * known)"
    fitted = jaxfrk.fit(formula, table.assign(z=truth(table) + rng.normal(0, 0.2, 400)), XY, neighbours=neighbours)
    found = fitted.predict(new)
    assert np.std(found["mean"] - truth(new)) < 0.17
    assert truth(new).between(found.lower, found.upper).mean() > 0.88
    assert_allclose(fitted.predict(new.assign(known=new.known + 1))["mean"], found["mean"] + 5)
    slopes = random_effects(fitted._stored, fitted._stored.encoding)["slope of u, by vessel"]
    assert np.corrcoef(slopes["mean"], list(VESSELS.values()))[0, 1] > 0.98
    assert fitted.parameters.estimate.filter(like="correlation").item() > 0.8
    assert len(plot.effects(fitted).axes) >= 6
    fitted.save(tmp_path / "model")
    assert_frame_equal(jaxfrk.load(tmp_path / "model").predict(new), found, check_exact=True)


def test_random_slopes_are_the_dense_mixed_model():
    rng = np.random.default_rng(0)
    level, u, z = rng.integers(4, size=30), rng.normal(size=30), rng.normal(size=30)
    prior = replaced(Covarying.of(np.array([0.5, 2.0]), 4), angles=np.arctanh([0.6]))
    model = core.Model(Slopes(Levels(4), np.array([0.3]), True), prior, core.Noise(error=0.2), [0.0])
    design = np.column_stack([np.ones(30), u - 0.3])
    covariance = (design @ [[0.5, 0.6], [0.6, 2.0]] @ design.T) * np.equal.outer(level, level) + 0.2 * np.eye(30)
    found = jaxfrk.log_likelihood(model, core.Data(np.column_stack([level, u]), z, np.ones((30, 1))))
    assert_allclose(found, stats.multivariate_normal(cov=covariance).logpdf(z))


def test_a_smooth_of_two_covariates_on_all_its_knots_is_the_thin_plate_spline():
    rng = np.random.default_rng(0)
    (points, new), z = rng.random((2, 15, 2)) * [1, 40], rng.normal(size=15)
    sheet, scales = Sheet.over(points, 15), points.std(axis=0)
    at, there = (np.column_stack([jax.vmap(sheet)(x)[1], np.ones(15), x]) for x in (points, new))
    expected = RBFInterpolator(points / scales, z, kernel="thin_plate_spline")(new / scales)
    assert_allclose(there @ np.linalg.solve(at, z), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("terms", "texts"),
    [
        ("(w | vessel) + (1 | vessel)", ["(w | vessel)"]),
        ("(w || vessel)", ["(1 | vessel)", "(0 + w | vessel)"]),
        ("(1 | year / vessel)", ["(1 | year)", "(1 | year:vessel)"]),
        ("s(w, by=vessel) + s(w, u)", ["s(w, by=vessel)", "s(w, u)"]),
    ],
)
def test_terms_are_read_as_in_lme4_and_mgcv(terms, texts):
    assert [each.text for each in parse(f"z ~ {terms}")[1].effects] == texts


def test_what_a_formula_reads():
    right = parse("z ~ w + s(w) + s(np.log(`sea depth`), k=5) + (1|`the boat`) + field(u) + s + C(year) + (1 | year)")[
        1
    ]
    assert [each.text for each in right.effects] == [
        *("s(w)", "s(np.log(`sea depth`))", "(1 | the boat)", "field(u)", "(1 | year)")
    ]
    assert (right.fixed, right.groups) == (["w", "sea depth", "u", "s", "year"], ["the boat"])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("z ~ (1 | one)", {}, "(1 | one) has only one level"),
        ("z ~ s(two)", {}, "s(two) has only 2 distinct values"),
        ("z ~ s(one)", {}, "s(one) has only 1 distinct value"),
        ("z ~ s(vessel)", {}, "s(vessel) needs one column of numbers"),
        ("z ~ field(poly(w, 2))", {}, "needs one column of numbers"),
        ("z ~ (1 | boat)", {}, "no column 'boat'"),
        ("z ~ (0 | vessel)", {}, "the one use of | is a random effect"),
        ("z ~ (1 | np.log(year))", {}, "with names of columns after the bar"),
        ("z ~ s(w, u, x)", {}, "s() takes two"),
        ("z ~ offset(w, u)", {}, "take one covariate"),
        ("z ~ s(w, k=2)", {}, "from k=3 to k=100"),
        ("z ~ s(w):u", {}, "s(w) cannot be part of an interaction"),
        ("z ~ s(__import__('os').getpid())", {}, "not allowed"),
        ("z ~ field(w.__class__)", {}, "not allowed"),
        ("z ~ s(w, k=print(1))", {}, "take one covariate"),
        ("z ~ (1 | print(1))", {}, "not allowed"),
        ("z ~ np.log(s(w))", {}, "not allowed"),
        ("z ~ s(w)", {"warp": "auto", "resolution": 0.5}, "on a basis does not work with `warp`"),
        ("z ~ s(w)", {"stream": True}, "A stream does not work with s()"),
        (["z ~ s(w)", "u ~ 1"], {"neighbours": 0}, "several formulas on a basis does not work with s()"),
    ],
)
def test_a_mistake_is_named(formula, options, message):
    with pytest.raises(JaxfrkError, match=re.escape(message)):
        jaxfrk.fit(formula, HAULS.assign(one=1, two=HAULS.index % 2), XY, **options)
