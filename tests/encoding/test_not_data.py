"""Values that are not data: codes for "missing", outliers, copies, and rows that observe nothing."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxfrk
from jaxfrk import JaxfrkError, JaxfrkWarning
from jaxfrk.encoding.training import Measurement, Reading, encode
from jaxfrk.errors import holding_warnings
from jaxfrk.io.missing import Sign, far_values, find_codes
from tests.cli.test_cli import here
from tests.problems import survey

TABLE, NEW, XY, FORMULA = survey(), survey(40, seed=1), ("x", "y"), "z ~ depth + soil"
RNG = np.random.default_rng(0)
KELVIN, ZINC = RNG.normal(285, 4, 300), RNG.lognormal(6, 0.7, 300).round()


def encoded(table, formula=FORMULA, coords=XY, **options):
    """The rows that a fit would see, and what it would say."""
    with holding_warnings() as said:
        sample = encode({0: table}, Reading(formula, coords, measurement=Measurement(**options))).responses[0].sample
    return sample, " ".join(said)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (KELVIN, [0, 0, 0]),
        (KELVIN, [5000]),
        (KELVIN, [-1234.567] * 2),
        (KELVIN, [-8888, -7777, 99999]),
        (KELVIN, [float(np.float32(9.96921e36)), 1e20]),
        (KELVIN, [655.35] * 400),
        (KELVIN.round(), [-999.25] * 3),
        (ZINC, [-99]),
        (ZINC, [-32768, 65535]),
        (ZINC, [np.finfo(float).min]),
        (np.arange(300) % 2, [255] * 9),
    ],
    ids=lambda each: str(each[0]),
)
def test_a_code_is_found_by_what_it_is(values, codes):
    assert set(find_codes(np.r_[values, codes], Sign.ROUNDNESS)) == set(codes)


def test_real_values_are_neither_codes_nor_far():
    rng, flagged = np.random.default_rng(1), 0
    for size in [15, 60, 400] * 30:
        rain = rng.gamma(0.5, 8, size).round(1) * (rng.random(size) < 0.3)
        heavy = rng.lognormal(3, 2, size), rng.negative_binomial(0.3, 0.01, size), rng.standard_t(3, size).round(1)
        dose, years = rng.normal(100, 2, size) * (np.arange(size) % 2), rng.integers(1990, 2001, size)
        stations = np.repeat(np.r_[rng.uniform(0, 300, size), 2917.3], 12)
        for values in (rain, *heavy, dose, years, 100 * (rain > 0), stations):
            assert not find_codes(values * 1.0, Sign.ROUNDNESS)
        flagged += sum(far_values(values).any() for values in (rain, *heavy, dose, years))
    assert flagged <= 5  # of 540


@pytest.mark.parametrize(("column", "code"), [("z", 8888.0), ("depth", -700.0), ("y", -9999.0)])
def test_a_code_in_a_frame_is_a_missing_value(fitted, column, code):
    table = pd.concat([TABLE, NEW[:3].assign(**{column: code})], ignore_index=True)
    with pytest.warns(JaxfrkWarning, match="missing value") as said:
        found = jaxfrk.fit(FORMULA, table, XY)
    assert f"{column!r} has {code:g}, far from all its other values, in 3 of 123 rows (row 120" in str(said[0].message)
    assert_frame_equal(found.predict(NEW), fitted.predict(NEW))
    assert table[column].iloc[-1] == code


def test_so_it_is_in_new_rows_and_in_any_file(fitted, tmp_path):
    with pytest.warns(JaxfrkWarning, match="missing value"):
        assert fitted.predict(NEW[:1].assign(depth=-9999)).isna().all(axis=None)
    with pytest.warns(JaxfrkWarning, match="missing value|leave out 1 row"):
        assert_allclose(fitted.score(pd.concat([NEW, NEW[:1].assign(z=1e20)])), fitted.score(NEW))
    NEW.assign(depth=NEW.depth.mask(NEW.index < 2, 500)).to_parquet(tmp_path / "t.parquet")
    with pytest.warns(JaxfrkWarning, match="'depth' has 500"):
        assert jaxfrk.read_table(tmp_path / "t.parquet").depth.count() == 38
    assert jaxfrk.read_table(tmp_path / "t.parquet", missing="none").depth.max() == 500


def test_the_user_has_the_last_word(fitted, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.concat([TABLE, NEW[:2].assign(depth=-1)]).to_csv("t.csv")
    assert (
        "2 of 122 rows"
        in here("fit", "t.csv", "--formula", FORMULA, "--coords", "x", "--coords", "y", "--missing=-1,99").stderr
    )
    with pytest.warns(JaxfrkWarning, match="1 of 40 rows has a missing value"):
        found = jaxfrk.load("model.jaxfrk").predict(NEW.assign(depth=NEW.depth.mask(NEW.index == 0, 99)))
    assert_allclose(found[1:], fitted.predict(NEW)[1:], rtol=1e-6)
    with pytest.raises(JaxfrkWarning, match="covariate depth is 9999 in row 7"):
        jaxfrk.fit(FORMULA, TABLE.assign(depth=TABLE.depth.mask(TABLE.index == 7, 9999)), XY, missing="none")
    with pytest.raises(JaxfrkError, match="`missing` takes"):
        jaxfrk.fit(FORMULA, TABLE, XY, missing="-9999")


def test_a_group_that_holds_only_codes_gets_no_fit():
    with pytest.warns(JaxfrkWarning, match="missing value|no fit for 1 group"):
        fits = jaxfrk.fit(FORMULA, pd.concat([TABLE.assign(day=1), TABLE.assign(day=2, z=-9999)]), XY, by="day")
    assert list(fits) == ["1"]


def test_the_zeros_of_a_count_are_data():
    sample, said = encoded(TABLE.assign(z=(100 * TABLE.z + 5000).round() * (TABLE.index > 5)), family="poisson")
    assert (len(sample.response), said) == (120, "")


@pytest.mark.parametrize(("rows", "error"), [(120, -613.7), (1000, 9.3)])
def test_a_gross_outlier_is_named_and_widens_no_interval_beyond_its_own_error(rows, error):
    table = survey(rows).rename(index="site {}".format)
    table.loc["site 17", "z"] += error
    with pytest.warns(JaxfrkWarning, match=r"z is .* in row 'site 17', far from"):
        fit = jaxfrk.fit(FORMULA, table, XY)
    assert "'site 17'" in fit.summary()
    assert fit.predict(pd.concat([survey(2000, 1), table]), "observation").sd.max() < abs(error) / 2


@pytest.mark.parametrize(
    "rounding",
    [
        lambda x: x.round(),
        lambda x: np.floor(x * 100) / 100,
        lambda x: x.astype(np.float32).astype(float),
        lambda x: x.map(lambda value: float(f"{value:.6g}")),
    ],
)
def test_copies_with_rounded_coordinates_count_once(rounding):
    table = TABLE.assign(x=5e4 + 3e3 * TABLE.x, y=4e5 + 3e3 * TABLE.y, z=TABLE.z.round(2))
    copies = table[:30].assign(x=rounding(table.x), y=rounding(table.y))
    sample, said = encoded(pd.concat([copies, table]), "z ~ depth + x")
    assert "30 rows of 150 only repeat the place, but for rounding" in said
    assert_allclose(sample.anchors, table[["x", "y"]], rtol=0)
    sample, said = encoded(pd.concat([copies.assign(z=copies.z + 0.1), table]))
    assert (len(sample.response), said) == (150, "")


@pytest.mark.parametrize("seed", range(3))
def test_copies_at_slightly_shifted_places_count_once(seed):
    table, rng = survey(400, seed).round({"z": 2}), np.random.default_rng(seed)
    copies = pd.concat([table[:20]] * 2)
    copies[["x", "y"]] += rng.normal(0, 1e-5, (40, 2))
    sample, said = encoded(pd.concat([table, copies]), "z ~ 1")
    assert "40 rows of 440 only repeat the place, but for rounding or a tiny shift" in said
    assert_allclose(sample.anchors, table[["x", "y"]], rtol=0)
    sample, said = encoded(pd.concat([table, copies.assign(z=(copies.z + rng.normal(0, 0.02, 40)).round(2))]), "z ~ 1")
    assert (len(sample.response), said) == (440, "")


def test_equal_neighbours_along_a_borehole_are_no_copies():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(np.repeat(rng.uniform(0, 5000, (20, 2)), 50, axis=0), columns=["x", "y"])
    table = table.assign(depth=np.tile(np.arange(50.0), 20), z=rng.normal(0, 3, 1000).round(1))
    assert (table.z.diff() == 0).sum() > 5
    assert not encoded(table, "z ~ 1", ("x", "y", "depth"))[1]


def test_close_rows_that_tie_by_chance_are_no_copies():
    for seed in range(10):
        table = survey(1500, seed).round({"x": 3, "y": 3, "z": 1}).drop_duplicates(["x", "y"])
        assert not encoded(table, "z ~ 1")[1]


@pytest.mark.parametrize("options", [{"family": "binomial", "trials": "n"}, {"family": "tweedie", "exposure": "n"}])
def test_a_row_that_observes_nothing_is_left_out(options):
    table = TABLE.assign(n=9 * (TABLE.index > 3), z=(TABLE.z - 4).round() * (TABLE.index > 3))
    sample, said = encoded(table, **options)
    assert len(sample.response) == 116
    assert "'n' is zero in 4 rows with no events (rows 0, 1, 2, 3)" in said
    with pytest.raises(JaxfrkError, match="'n' is not positive in row 2"):
        encoded(table.assign(z=table.z.mask(table.index == 2, 1)), **options)
