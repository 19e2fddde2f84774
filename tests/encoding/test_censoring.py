"""Detection limits, as a user gives them."""

import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import jaxfrk
from benchmarks.surveys import censoring
from jaxfrk import JaxfrkError, JaxfrkWarning
from jaxfrk.encoding.columns import read_datasets
from jaxfrk.encoding.training import Measurement, Reading, encode
from tests.surveys import HAULS, XY, fit

VALUES = np.exp(HAULS.field + np.random.default_rng(0).normal(0, 0.4, len(HAULS))).round(3)
SIDE = (VALUES > 2.5).astype(int) - (VALUES < 0.8)
TABLE = HAULS[["x", "y"]].assign(z=VALUES.clip(0.8, 2.5), limit=SIDE.map({-1: "left", 1: "right"}))
CELLS = TABLE.assign(z=TABLE.z.astype(object).mask(SIDE < 0, "<0.8").mask(SIDE > 0, "≥ 2.5"))


def sample(data, formula="z ~ 1", **options):
    reading = Reading(formula, XY, measurement=Measurement(**options))
    return encode(read_datasets(data, []), reading).responses[0].sample


@pytest.mark.parametrize("marks", [SIDE < 0, 1.0 * (SIDE < 0), (SIDE < 0).map({True: " Left", False: None})])
def test_a_column_marks_the_limits(marks):
    assert_array_equal(sample(TABLE.assign(limit=marks), censored="limit").censored, np.minimum(SIDE, 0))


def test_a_falling_transform_turns_them_round():
    assert_array_equal(sample(TABLE, "np.log(z) ~ 1", censored="limit").censored, SIDE)
    assert_array_equal(sample(TABLE, "I(1 / z) ~ 1", censored="limit").censored, -SIDE)


@pytest.mark.parametrize("dialect", [None, {}, {"sep": ";", "decimal": ","}])
def test_cells_with_a_sign_are_limits(dialect, tmp_path):
    if dialect is not None:
        cells = CELLS.z.map(lambda cell: str(cell).replace(".", dialect.get("decimal", ".")))
        CELLS.assign(z=cells).to_csv(tmp_path / "table.csv", index=False, **dialect)
    with pytest.warns(JaxfrkWarning, match=f"limits such as .* in {SIDE.abs().sum()} rows .* read as censored"):
        found = sample(CELLS if dialect is None else tmp_path / "table.csv")
    assert_array_equal(found.censored, SIDE)
    assert_array_equal(found.response, TABLE.z)


def test_equal_limits_at_one_place_are_no_copies():
    repeats = TABLE.iloc[np.r_[:400, np.repeat(np.flatnonzero(SIDE), 3)]]
    assert len(sample(repeats, censored="limit").response) == len(repeats)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "family"), [("np.log(z) ~ 1", "gaussian"), ("z ~ 1", "gamma"), ("log(z) ~ 1", "student_t")]
)
def test_a_censored_fit_has_normal_residuals(formula, family):
    fitted = fit(formula, TABLE, family=family, censored="limit")
    assert np.std(fitted.predict(TABLE, "latent")["mean"] - HAULS.field) < HAULS.field.std() / 3
    assert stats.kstest(fitted.residuals().residual, "norm").pvalue > 0.01
    assert f"{(SIDE < 0).sum()} rows at most the response, and {(SIDE > 0).sum()} at least" in fitted.summary()
    with pytest.warns(JaxfrkWarning, match=f"leave out {SIDE.abs().sum()} rows .* censored"):
        fitted.score(CELLS.drop(columns="limit"))


@pytest.mark.slow
def test_it_is_far_less_biased_than_half_the_limit():
    censored, halved = (row["bias"] for _, row in censoring(6, [0.4], 400, resolution=0.4))
    assert abs(censored) < abs(halved) / 10


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE.assign(limit=True), {}, "Every value of 'z' is censored"),
        (TABLE.assign(limit="maybe"), {}, "Column 'limit' has 'maybe' in rows 0, "),
        (CELLS.assign(limit="right"), {}, "Column 'limit' contradicts the sign in 'z'"),
        (TABLE.drop(columns="limit"), {}, "no column 'limit'"),
        (TABLE, {"family": "poisson"}, "Poisson does not work with censored values"),
        (TABLE, {"std": 0.1, "neighbours": 0}, "on a basis does not work with `std`"),
        (TABLE, {"formula": "np.abs(z - 1.5) ~ 1"}, "both rises and falls"),
    ],
)
def test_a_mistake_is_named(table, options, message):
    with pytest.raises(JaxfrkError, match=re.escape(message)):
        jaxfrk.fit(**{"formula": "z ~ 1", "data": table, "coords": XY, "censored": "limit"} | options)
