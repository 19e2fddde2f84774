"""Results that would be wrong in silence get a warning, and times stay the data's own."""

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

import jaxfrk
from jaxfrk import JaxfrkWarning, plot
from jaxfrk.encoding.times import as_column, read_times
from tests.problems import survey

TABLE, NEW, XY, FORMULA = survey(), survey(40, seed=1), ("x", "y"), "z ~ depth + soil"
MONTHS = ["2021-01-01", "2021-02-01", "2021-03-01", "2021-05-01"]


def timed(times, formula="z ~ 1"):
    table = TABLE.assign(when=pd.Index(times)[np.arange(120) % len(times)])
    return jaxfrk.fit(formula, table, XY, time="when", basis="none")


@pytest.mark.parametrize(
    ("times", "formula"),
    [([1998, 2003, 2009, 2014], "z ~ C(when)"), (pd.to_datetime(MONTHS), "z ~ 1"), (MONTHS, "z ~ when")],
)
@pytest.mark.slow
def test_each_of_the_datas_own_times_gets_a_total(times, formula, tmp_path):
    timed(times, formula).save(tmp_path / "model")
    fit = jaxfrk.load(tmp_path / "model")
    found = fit.total(NEW, 2, times="all")
    assert list(found.index) == list(times)
    assert_allclose(found["mean"], [2 * fit.predict(NEW.assign(when=time))["mean"].sum() for time in times])
    by_soil = fit.total(NEW, 2, "soil", times=list(times))
    assert_allclose(by_soil["mean"].groupby("when").sum(), found["mean"])
    assert len(plot.totals(by_soil).axes[0].get_legend().texts) == 3


@pytest.mark.slow
def test_cells_that_come_with_several_times_are_added_up_only_when_asked():
    fit, cells = timed([1, 2, 3]), pd.concat([NEW.assign(when=1), NEW.assign(when=2)])
    with pytest.warns(JaxfrkWarning, match="adds up the same places at 2 values of 'when'"):
        unasked = fit.total(cells, 1)
    assert_allclose(fit.total(cells.assign(season="spring"), 1, "season"), unasked)
    assert list(fit.update(NEW.assign(when=4.1)).total(NEW, 1, times="all").index) == [1, 2, 3, 4.1]


@pytest.mark.parametrize("year", [850, 1650, 2021, 2500])
@pytest.mark.parametrize("dtype", ["datetime64[s]", "date32[pyarrow]", "timestamp[ms][pyarrow]", "category", object])
def test_dates_of_any_type_and_century(year, dtype):
    days = np.datetime64(f"{year:04}-03-01") + np.arange(3)
    column = pd.Series(days.astype("datetime64[s]" if "timestamp" in str(dtype) else days.dtype).tolist(), dtype=dtype)
    found = read_times(column)
    assert_allclose(found.start, days.astype(int))
    assert np.array_equal(as_column(found.start, found.kind).to_numpy(), days)


def test_dates_that_were_saved_as_numbers_are_named():
    with pytest.raises(JaxfrkWarning, match="dates as numbers, such as 20210130"):
        timed([20210130, 20210131, 20210201])


def test_a_covariate_far_outside_its_range(fitted):
    fitted.predict(NEW.assign(depth=5.5))
    with pytest.warns(JaxfrkWarning, match=r"saw depth from 1\.\d+ to 3\.9\d+, but it is 13 in rows 0, 1"):
        assert fitted.predict(NEW.assign(depth=13)).notna().all(axis=None)


def test_a_threshold_on_another_scale(fitted):
    fitted.predict(NEW, exceed=[0, 12])
    with pytest.warns(JaxfrkWarning, match="threshold 280 .* Check its units"):
        fitted.predict(NEW, exceed=280)
    with pytest.warns(JaxfrkWarning, match=r"For z = 6.25, pass 2.5\."):
        jaxfrk.fit("sqrt(z) ~ depth + soil", TABLE, XY).predict(NEW, exceed=[2.5, 6.25])


@pytest.mark.slow
def test_a_region_beyond_the_cells():
    fit = jaxfrk.fit("z ~ 1", TABLE, XY, baus=jaxfrk.BAUs.grid(TABLE, XY, cellsize=0.1, boundary="box"), resolution=0.3)
    fit.predict({"geometry": [shapely.Point(0.5, 0.5).buffer(0.45), shapely.box(0.31, 0.31, 0.33, 0.33)]})
    with pytest.warns(JaxfrkWarning, match=r"row 1 reaches beyond the cells .* as 5\d%"):
        fit.total({"geometry": [shapely.box(0.1, 0.1, 0.2, 0.2), shapely.box(0.5, 0.2, 1.5, 0.8)]})


@pytest.mark.slow
def test_a_data_set_that_sits_below_the_others():
    table = survey(240)
    parts = {name: table[k::3].assign(source=name) for k, name in enumerate(["cores", "probes", "drones"])}
    jaxfrk.fit(FORMULA, parts, XY, resolution=0.3)
    parts["probes"] = parts["probes"].assign(z=lambda own: own.z - 0.4)
    with pytest.warns(JaxfrkWarning, match="'probes' sits below 'cores' and 'drones'"):
        jaxfrk.fit(FORMULA, parts, XY, resolution=0.3)
    found = jaxfrk.fit(FORMULA + " + source", parts, XY, resolution=0.3).coefficients
    assert_allclose(found.estimate["source[T.probes]"], -0.4, atol=0.1)


@pytest.mark.parametrize("term", ["C(rare)", "rare", "rare:depth"])
@pytest.mark.slow
def test_a_rare_level_does_not_stop_a_cross_validation(term):
    table = TABLE.assign(rare=1 * (TABLE.index == 11))
    with pytest.warns(JaxfrkWarning, match="Without row 11 a term of the trend is unknown"):
        found = jaxfrk.cross_validate(f"{FORMULA} + {term}", table, XY, folds=3)
    assert found.predictions["mean"].isna().tolist() == table.rare.tolist()
    assert found.scores.RMSE < 0.3
