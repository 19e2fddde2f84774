"""Smooths, random intercepts and varying coefficients, as a user writes them."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxfrk
from jaxfrk import JaxfrkError, JaxfrkWarning, core, plot
from jaxfrk.encoding.formulas.formula import parse
from jaxfrk.results.effects import changes, intercepts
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
    assert np.corrcoef(intercepts(stored, "vessel")["mean"], list(VESSELS.values()))[0, 1] > 0.98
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
        ("z ~ (w | vessel)", {}, "the one use of | is a random intercept"),
        ("z ~ (1 | vessel:year)", {}, "with the name of one column"),
        ("z ~ s(w, u)", {}, "take one covariate"),
        ("z ~ s(w, k=2)", {}, "from k=3 to k=100"),
        ("z ~ s(w):u", {}, "s(w) cannot be part of an interaction"),
        ("z ~ s(__import__('os').getpid())", {}, "not allowed"),
        ("z ~ field(w.__class__)", {}, "not allowed"),
        ("z ~ s(w, k=print(1))", {}, "take one covariate"),
        ("z ~ (1 | print(1))", {}, "not allowed"),
        ("z ~ np.log(s(w))", {}, "not allowed"),
        ("z ~ s(w)", {"warp": "auto"}, "does not work with `warp`"),
        ("z ~ s(w)", {"stream": True}, "A stream does not work with s()"),
        (["z ~ s(w)", "u ~ 1"], {}, "several formulas does not work with s()"),
    ],
)
def test_a_mistake_is_named(formula, options, message):
    with pytest.raises(JaxfrkError, match=re.escape(message)):
        jaxfrk.fit(formula, HAULS.assign(one=1, two=HAULS.index % 2), XY, **options)
