"""Tables as people keep them, and data on which a plain likelihood has no maximum."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxfrk
from jaxfrk import JaxfrkError, JaxfrkWarning
from tests.problems import survey

TABLE, NEW, XY, FORMULA = survey(), survey(40, seed=1), ("x", "y"), "z ~ depth + soil"


def test_levels_that_look_missing_are_kept_among_text(tmp_path):
    names = {"clay": "NA", "loam": "None", "sand": "EU"}
    table = TABLE.replace(names).astype({"depth": object})
    table.loc[0, "depth"] = "NA"
    table.to_csv(tmp_path / "rows.csv", index=False)
    read = jaxfrk.read_table(tmp_path / "rows.csv")
    assert read.soil.tolist() == table.soil.tolist()
    assert read.depth.isna().tolist() == [True] + [False] * 119


@pytest.mark.parametrize("twin", ["Clay", "clay ", "cl\u200bay"])
def test_levels_that_look_alike_are_named(twin):
    with pytest.warns(JaxfrkWarning, match="'clay'"):
        jaxfrk.fit(FORMULA, TABLE.replace({"loam": twin}), XY)


@pytest.mark.parametrize("label", ["TOTAL", "Grand total:", None])
@pytest.mark.parametrize("ending", ["csv", "xlsx", None])
def test_a_row_of_totals_is_left_out(fitted, tmp_path, label, ending):
    table = pd.concat([TABLE, pd.DataFrame([TABLE.sum(numeric_only=True).to_dict() | {"soil": label}])])
    path = tmp_path / f"rows.{ending}"
    (table.to_excel if ending == "xlsx" else table.to_csv)(path, index=False)
    with pytest.warns(JaxfrkWarning, match="totals"):
        fit = jaxfrk.fit(FORMULA, path if ending else table, XY)
    assert_allclose(fit.predict(NEW), fitted.predict(NEW), rtol=1e-6)


def test_a_site_that_is_called_total_is_kept():
    table = TABLE.assign(name=["Total", *["Shell"] * 119])
    assert len(jaxfrk.fit(FORMULA, table, XY).data.response) == 120


@pytest.mark.parametrize("number", [1, 120])
def test_copied_rows_count_once(fitted, number):
    with pytest.warns(JaxfrkWarning, match="copy"):
        fit = jaxfrk.fit(FORMULA, pd.concat([TABLE, TABLE[:number]]), XY)
    assert_allclose(fit.predict(NEW), fitted.predict(NEW), rtol=1e-6)


def test_repeats_that_tie_by_rounding_all_count():
    again = TABLE.assign(z=TABLE.truth + np.random.default_rng(7).normal(0, 0.2, 120))
    table = pd.concat([TABLE, again]).round({"z": 0})
    assert table.duplicated().sum() > 60
    assert len(jaxfrk.fit(FORMULA, table, XY).data.response) == 240


def test_a_constant_group_predicts_its_value(tmp_path):
    table = pd.concat([TABLE.assign(day="wet"), TABLE.assign(day="calm", z=2.5)])
    jaxfrk.fit(FORMULA, table, XY, by="day").save(tmp_path / "model")
    fits, new = jaxfrk.load(tmp_path / "model"), NEW.assign(day="calm")
    assert fits.converged
    assert_allclose(fits.predict(new, "observation"), np.tile([2.5, 0, 2.5, 2.5], (40, 1)))
    assert_allclose(fits.simulate(new, 2), 2.5)
    assert "never varies" in fits["calm"].summary()
    assert fits["wet"].predict(NEW).sd.min() > 0


def test_a_group_of_absences_predicts_none():
    fits = jaxfrk.fit("z ~ 1", TABLE.assign(z=0), XY, family="bernoulli", by="soil")
    assert not fits.predict(NEW).to_numpy().any()


@pytest.mark.parametrize("outcome", [0, 1])
@pytest.mark.slow
def test_a_level_with_one_outcome_is_about_as_certain_as_its_rows_allow(outcome):
    table = TABLE.assign(z=np.where(TABLE.soil == "clay", outcome, np.random.default_rng(3).random(120) < TABLE.x))
    fit, rows = jaxfrk.fit("z ~ soil", table, XY, family="bernoulli"), np.sum(TABLE.soil == "clay")
    found = fit.predict(table[table.soil == "clay"])
    assert fit.converged
    assert 0.2 / rows < abs(found["mean"].mean() - outcome) < 2 / rows
    assert 0.2 / rows < found.sd.mean() < 4 / rows


@pytest.mark.parametrize("place", [(5000, 0.5), (-300, -300)])
def test_a_stray_coordinate_leaves_the_map_alone(fitted, place, tmp_path):
    table = pd.concat([TABLE, NEW[:1].assign(x=place[0], y=place[1]).set_axis([777])])
    with pytest.warns(JaxfrkWarning, match="row 777 is far from all the others"):
        jaxfrk.fit(FORMULA, table, XY).save(tmp_path / "model")
    fit = jaxfrk.load(tmp_path / "model")
    assert_allclose(fit.predict(NEW), fitted.predict(NEW), atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"time": "day", "resolution": 0.5},
        {"time": "day", "resolution": 0.5, "dynamics": "scalar"},
        {"manifold": "sphere"},
        {"formula": ["z ~ depth + soil", "truth ~ 1"], "resolution": 0.5},
        {"family": "gamma"},
        {"basis": "bisquare"},
        {"varying": "variance"},
    ],
    ids=str,
)
def test_so_it_does_in_other_models(options):
    table, new = (each.assign(day=np.arange(len(each)) % 3) for each in (TABLE, NEW))
    options = {"formula": FORMULA, "coords": XY} | options
    with pytest.warns(JaxfrkWarning, match="far from all the others"):
        fit = jaxfrk.fit(data=pd.concat([table, new[:1].assign(x=80.0, y=50.0)]), **options)
    clean = jaxfrk.fit(data=table, **options)
    assert_allclose(fit.predict(new).iloc[:, 0], clean.predict(new).iloc[:, 0], atol=0.1)


@pytest.fixture(scope="module")
def weighed():
    rng, table = np.random.default_rng(4), survey(400)
    table["w"] = rng.choice([1.0, 4.0, 50.0], 400)
    table["z"] = table.truth + rng.normal(0, 0.6 / np.sqrt(table.w))
    return table, jaxfrk.fit(FORMULA, table, XY, weights="w")


def test_weights_are_precisions_up_to_a_factor(weighed):
    table, fit = weighed
    assert_frame_equal(
        jaxfrk.fit(FORMULA, table.assign(w=table.w / 4096), XY, weights="w").predict(NEW), fit.predict(NEW)
    )
    new = NEW.assign(w=np.resize([1.0, 9.0], 40))
    error = fit.predict(new, "observation").sd ** 2 - fit.predict(new).sd ** 2
    assert_allclose(np.sqrt(error * new.w), 0.6, rtol=0.12)


@pytest.mark.slow
def test_weights_work_in_a_stream(weighed):
    table = weighed[0]
    fit = jaxfrk.fit(FORMULA, table, XY, weights="w", neighbours=0)
    assert_allclose(jaxfrk.fit(FORMULA, table, XY, weights="w", stream=True).predict(NEW), fit.predict(NEW), atol=0.03)


@pytest.mark.parametrize(
    ("weight", "options", "message"),
    [
        (0, {}, "not positive in rows"),
        (1, {"std": 0.1}, "only one of the two"),
        (1, {"family": "hurdle_gamma"}, "`weights`"),
    ],
)
def test_weights_that_cannot_be_used(weight, options, message):
    with pytest.raises(JaxfrkError, match=message):
        jaxfrk.fit(FORMULA, TABLE.assign(w=weight), XY, weights="w", **options)
