import re

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxfrk
from jaxfrk import JaxfrkError, JaxfrkWarning
from jaxfrk.basis.splines import Splines
from jaxfrk.defaults import memory
from tests.problems import survey

TABLE, NEW, XY = survey(), survey(40, seed=1), ("x", "y")


def changed(column, value, row=7, table=TABLE):
    return table.assign(
        **{
            column: table[column]
            .astype(type(value) if isinstance(value, float) else object)
            .mask(table.index == row, value)
        }
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"formula": "z ~ Depht"}, "no column 'Depht'. Did you mean 'depth'?"),
        ({"formula": "z ~ np.log(height)"}, "no column 'height'"),
        ({"coords": ("x", "north")}, "no column 'north'"),
        ({"std": "error"}, "no column 'error'"),
        ({"data": pd.concat([TABLE, TABLE.x], axis=1)}, "2 columns named 'x'"),
        ({"data": TABLE.to_numpy()}, "DataFrame"),
        ({"data": changed("z", np.inf)}, "'z' is infinite in row 7"),
        ({"data": changed("x", -np.inf)}, "'x' is infinite in row 7"),
        ({"data": changed("depth", np.inf)}, "'depth' is infinite in row 7"),
        ({"data": changed("z", "n.d.")}, "'z' must hold numbers, but has 'n.d.' in row 7"),
        ({"data": changed("depth", "2,5")}, "'depth' must hold numbers, but has '2,5' in row 7"),
        ({"data": TABLE.assign(x=pd.Timestamp("2020"))}, "'x' holds datetime"),
        ({"formula": "np.log(z) ~ 1", "data": changed("z", -1.0)}, "np.log(z) is infinite or undefined in row 7"),
        ({"std": "depth", "data": changed("depth", -1.0)}, "negative in row 7"),
        ({"formula": "z ~ x + depth + I(2 * depth + 1)"}, "is a linear combination of 'Intercept', 'depth'."),
        ({"data": TABLE.assign(depth=3.0)}, "collinear: 'depth'"),
        ({"data": TABLE.assign(depth=0.0)}, "'depth' is zero in every row"),
        ({"data": TABLE.assign(z=4.2)}, "'z' is constant"),
        ({"data": TABLE.assign(z=2 * TABLE.depth)}, "determine the response 'z' exactly"),
        ({"data": changed("z", 1e300)}, "Change its units"),
        ({"data": TABLE[:3]}, "Too few rows"),
        ({"data": TABLE[:0]}, "Too few rows"),
        ({"data": TABLE.assign(x=1.0, y=2.0)}, "1 distinct site"),
        ({"data": TABLE[:6], "formula": "z ~ poly(depth, 4)"}, "Too few rows: a trend of 5 columns"),
        ({"formula": "depth"}, "needs one response"),
        ({"formula": "z + truth ~ 1"}, "needs one response"),
        ({"formula": "z ~ (depth"}, "Cannot read the formula"),
        ({"formula": "soil ~ 1"}, "'soil' must hold numbers"),
        ({"formula": "z ~ np.log(soil)"}, "cannot be evaluated"),
        ({"coords": ("x", "x")}, "different column names"),
        ({"coords": (0, 1)}, "different column names"),
        ({"data": TABLE.assign(depth=TABLE.depth.astype(str) + " m")}, "too many for a factor"),
        ({"resolution": 0}, "positive number"),
        ({"method": "newton"}, "'auto', 'mle', 'laplace', 'em', 'nuts'"),
        ({"family": "cauchy"}, "'gaussian'"),
        ({"manifold": "line"}, "`coords` names 2"),
        ({"basis": Splines.covering([0], [1], 0.1)}, "basis has 1 axes"),
        ({"basis": Splines.covering([5, 5], [6, 6], 0.1)}, "does not reach"),
    ],
)
def test_fit_names_the_cause(arguments, message):
    with pytest.raises(JaxfrkError, match=re.escape(message)):
        jaxfrk.fit(**{"formula": "z ~ depth", "data": TABLE, "coords": XY} | arguments)


@pytest.mark.parametrize(
    "term",
    [
        "open('{}', 'w')",
        "np.save('{}', x)",
        "I(x.to_csv('{}'))",
        "I(__import__('pathlib').Path('{}').touch())",
        "I([open('{}', 'w') for _ in x])",
        "I((lambda: open('{}', 'w'))())",
        "center(x, _state=open('{}', 'w'))",
        """center(x, ddof='")+open("{}","w")+str("')""",
    ],
)
def test_a_formula_cannot_run_code(term, tmp_path):
    with pytest.raises(JaxfrkError, match=r"not allowed|Cannot read the formula"):
        jaxfrk.fit("z ~ " + term.format(tmp_path / "touched.npy"), TABLE, XY)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("column", ["z", "x", "soil"])
def test_incomplete_training_rows_are_counted_and_left_out(fitted, column):
    table = pd.concat([TABLE, NEW[:3].assign(**{column: None})], ignore_index=True)
    with pytest.warns(
        JaxfrkWarning, match=rf"3 of 123 rows have a missing value in '{column}' \(rows 120, 121, 122\)"
    ) as seen:
        found = jaxfrk.fit("z ~ depth + soil", table, XY)
    assert seen[0].filename == __file__
    assert_frame_equal(found.predict(NEW), fitted.predict(NEW))


@pytest.mark.parametrize("column", ["x", "depth", "soil"])
def test_an_incomplete_new_row_is_nan_alone(fitted, column):
    with pytest.warns(JaxfrkWarning, match=f"1 of 40 rows has a missing value in '{column}'"):
        found = fitted.predict(changed(column, None, table=NEW))
    assert found.loc[7].isna().all()
    assert_frame_equal(found.drop(7), fitted.predict(NEW).drop(7))
    with pytest.warns(JaxfrkWarning, match="40 of 40"):
        assert fitted.predict(NEW.assign(**{column: np.nan})).isna().all(axis=None)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"new": NEW.drop(columns="depth")}, "no column 'depth'"),
        ({"new": changed("y", np.inf, table=NEW)}, "'y' is infinite in row 7"),
        ({"new": changed("soil", "peat", table=NEW)}, "'soil' has 'peat' in row 7"),
        ({"target": "median"}, "'observation'"),
        ({"level": 95}, "between 0 and 1"),
    ],
)
def test_predict_names_the_cause(fitted, arguments, message):
    with pytest.raises(JaxfrkError, match=re.escape(message)):
        fitted.predict(**{"new": NEW} | arguments)


def test_a_far_outlier_in_the_coordinates_warns():
    with pytest.raises(JaxfrkWarning, match="row 7 is far from all the others"):
        jaxfrk.fit("z ~ 1", changed("x", 1e9, table=changed("y", 1e9)), XY)


def test_distant_clusters_warn():
    table = survey()
    with pytest.raises(JaxfrkWarning, match="100 of the 120 sites fall in one cell"):
        jaxfrk.fit(
            "z ~ 1",
            table.assign(x=table.x + 1e9 * (table.index < 20), y=table.y + 1e9 * (table.index < 20)),
            XY,
            neighbours=0,
        )


def test_an_unseen_level_of_a_numeric_factor_is_refused():
    fitted = jaxfrk.fit("z ~ C(zone)", TABLE.assign(zone=np.arange(120) % 4), XY)
    assert_frame_equal(fitted.predict(NEW.assign(zone=2.0)), fitted.predict(NEW.assign(zone=2)))
    with pytest.raises(JaxfrkError, match="never saw"):
        fitted.predict(NEW.assign(zone=9))


@pytest.mark.parametrize("resolution", [30, 1e308])
def test_a_model_too_large_is_refused_with_a_resolution_that_fits(monkeypatch, resolution):
    monkeypatch.setattr(memory, "available_bytes", lambda: 10**9)
    monkeypatch.setattr(Splines, "pattern", lambda _: pytest.fail("allocated"))
    with pytest.raises(JaxfrkError, match="too large") as refusal:
        jaxfrk.fit("z ~ 1", TABLE, XY, resolution=resolution)
    suggested = float(re.search(r"resolution=([\d.]+)", str(refusal.value))[1])
    with pytest.raises(JaxfrkError, match="too large"):
        jaxfrk.fit("z ~ 1", TABLE, XY, resolution=1.3 * suggested)
    with pytest.raises(pytest.fail.Exception, match="allocated"):
        jaxfrk.fit("z ~ 1", TABLE, XY, resolution=suggested)


def test_a_basis_too_large_is_refused():
    with pytest.raises(JaxfrkError, match=r"too large.*Use at most"):
        jaxfrk.fit("z ~ 1", TABLE, XY, basis=Splines.covering([0, 0], [1, 1], 1e-4))
