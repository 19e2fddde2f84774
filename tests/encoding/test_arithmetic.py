"""Arithmetic in a formula is computed or named, and a smooth follows its covariate."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfrk
from jaxfrk import JaxfrkError
from jaxfrk.basis.effects.smooth import Smooth
from tests.encoding.test_not_data import encoded
from tests.problems import survey

TABLE = survey().assign(**{"air temp": lambda table: table.z + 1})
Z, DEPTH = TABLE.z, TABLE.depth


@pytest.mark.parametrize(
    ("left", "expected"),
    [
        ("-z", -Z),
        ("z / depth", Z / DEPTH),
        ("1e-3 * z + 1", Z / 1000 + 1),
        ("(z - 32) / 1.8", (Z - 32) / 1.8),
        ("z^2 / 3", Z**2 / 3),
        ("log(z) - log(`air temp`)", np.log(Z / (Z + 1))),
        ("z - 1", Z - 1),
    ],
)
def test_the_left_side_is_computed(left, expected):
    assert_allclose(encoded(TABLE, f"{left} ~ x")[0].response, expected)


def test_a_sum_of_columns_may_mean_two_things():
    with pytest.raises(JaxfrkError, match=re.escape("write I(z + depth). For several variables")):
        encoded(TABLE, "z + depth ~ 1")


@pytest.mark.parametrize(
    ("trend", "advice"),
    [("depth + depth^2", "I(depth ** 2)"), ("depth - 2.5", "I(depth - 2.5)"), ("depth - x", "I(depth - x)")],
)
def test_arithmetic_that_a_trend_would_drop_is_named(trend, advice):
    assert advice in encoded(TABLE, f"z ~ {trend}")[1]


@pytest.mark.parametrize("trend", ["depth - 1", "(x + depth)**2", "x * depth - x", "-1 + soil", "I(depth**2 - x)"])
def test_the_algebra_of_terms_is_not(trend):
    assert not encoded(TABLE, f"z ~ {trend}")[1]


def test_stated_levels_must_cover_a_factor():
    with pytest.raises(JaxfrkError, match="has sand"):
        encoded(TABLE, "z ~ C(soil, levels=['clay', 'loam'])")


@pytest.mark.parametrize("kind", ["skewed", "far", "mostly zero"])
def test_the_knots_lie_where_the_data_is(kind):
    rng = np.random.default_rng(0)
    values = {
        "skewed": rng.pareto(0.7, 500),
        "far": np.r_[rng.random(498), -7531.9, 1234.5],
        "mostly zero": rng.random(500) * (rng.random(500) < 0.04),
    }[kind]
    smooth = Smooth.over(values, 20)
    knots, distinct = smooth.ends[0] + smooth.knots * np.ptp(smooth.ends), np.unique(values)
    assert np.histogram(distinct, knots)[0].max() < 0.4 * len(distinct)
    assert np.isfinite(smooth.values).all()


@pytest.mark.slow
def test_a_smooth_recovers_a_curve_at_every_scale_of_its_covariate():
    table = survey(600).assign(distance=np.random.default_rng(1).lognormal(3, 2, 600))
    table[["z", "truth"]] = table[["z", "truth"]].add(np.log(table.distance + 5), axis=0)
    found = jaxfrk.fit("z ~ depth + soil + s(distance)", table[:300], ("x", "y")).predict(table[300:])
    assert np.median(np.abs(found["mean"] - table.truth[300:])) < 0.06
    assert table.truth[300:].between(found.lower, found.upper).mean() > 0.88
