"""Space and time in tables."""

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxfrk
from benchmarks.simulations import drifting
from jaxfrk import JaxfrkError, JaxfrkWarning
from jaxfrk.encoding.times import Clock, read_times

TABLE = drifting(0, (0.06,), 64, 25).assign(
    date=lambda table: pd.Timestamp("2020-01-01") + pd.to_timedelta(table.t, "D")
)


def steps(training, new=None):
    return (
        Clock.of("t", [pd.DataFrame({"t": training})])
        .read(pd.DataFrame({"t": training if new is None else new}))
        .tolist()
    )


@pytest.mark.parametrize(
    "times",
    [
        [7.5, 2.5, 5, 15],
        ["1993-01-15", "1993-01-13", "1993-01-14", "1993-01-18"],
        ["15/01/1993", "13/1/1993", "14.01.1993", " 18/01/1993 "],
        ["01/15/1993", "1/13/1993", "14 Jan 1993", "January 18, 1993"],
        ["1993-03", "1993-01", "1993-02", "1993-06"],
        pd.PeriodIndex(["1993-03", "1993-01", "1993-02", "1993-06"], freq="M"),
        pd.to_datetime(["2021-03-29", "2021-03-27", "2021-03-28", "2021-04-01"]).tz_localize("Europe/Paris"),
        ["2021-01-01T03:00+01:00", "2021-01-01T00:00Z", "2020-12-31T20:00-05:00", "2021-01-01T05:00Z"],
    ],
)
def test_times_in_any_form_and_order_become_steps(times):
    assert steps(times) == [[2, 1], [0, 1], [1, 1], [5, 1]]


def test_a_period_holds_its_steps():
    days = pd.date_range("2020-01-01", "2020-03-31")
    new = [pd.Period("2020-02"), "2020-02-01/2020-02-29", pd.Interval(days[3], days[5], "both"), "2020-01-02 12:00"]
    assert steps(days, new) == [[31, 29], [31, 29], [3, 3], [1.5, 1]]
    assert not Clock.of("t", [pd.DataFrame({"t": [0, 1, 1.6, 4.1]})]).regular


@pytest.mark.parametrize(
    ("times", "new", "message"),
    [
        (["01/02/1993", "03/02/1993"], None, "day-first and as month-first"),
        (["13/02/1993", "02/14/1993"], None, "both day-first and month-first"),
        (["1993-01-01T00:00Z", "1993-01-02"], None, "with a time zone and dates without"),
        (["1993-01-01", "1993-01-02"], ["1993-01-01T00:00Z"], "with a time zone and dates without"),
        (["1993-01-01", "1993-01-02"], [3], "and numbers"),
        (["1993-01-01", "soon"], None, "'soon' in row 1"),
        (["01/02/03", "04/05/06"], None, "no time"),
        ([4, 4], None, "fewer than two distinct times"),
    ],
)
def test_bad_times(times, new, message):
    with pytest.raises(JaxfrkError, match=message):
        steps(times, new)


@pytest.fixture(scope="module")
def dynamic():
    return jaxfrk.fit(
        "z ~ 1",
        TABLE[(TABLE.t < 60) & (TABLE.t != 20)].sample(frac=1, random_state=0),
        "x",
        time="date",
        resolution=0.5,
    )


@pytest.mark.slow
def test_many_periods_are_filtered(dynamic):
    assert "dynamic, Advection" in dynamic.summary()
    assert dynamic.parameters.estimate["velocity, axis 1"] == pytest.approx(0.06, rel=0.15)
    found = dynamic.predict(TABLE[TABLE.t < 60])
    assert 0.9 < TABLE.truth[TABLE.t < 60].between(found.lower, found.upper).mean() < 0.995
    spread = dynamic.predict(TABLE[TABLE.t >= 60].assign(x=0.5)).sd.groupby(TABLE.t).first()
    assert spread.is_monotonic_increasing
    assert spread[60] > 2 * found.sd.mean()
    with pytest.raises(JaxfrkError, match="begins at the first time"):
        dynamic.predict({"x": [0.5], "date": ["2019-12-01"]})


@pytest.mark.slow
def test_an_update_is_the_filter_on_all_the_data(dynamic, tmp_path):
    TABLE[TABLE.t == 61].to_csv(tmp_path / "today.csv")
    onward = dynamic.update(tmp_path / "today.csv")
    assert jaxfrk.log_likelihood(onward.model, onward.data) == pytest.approx(onward.log_likelihood, rel=1e-9)
    onward.save(tmp_path / "model")
    forecast = jaxfrk.load(tmp_path / "model").predict(TABLE[TABLE.t == 62])
    assert_frame_equal(forecast, onward.predict(TABLE).loc[forecast.index], rtol=1e-7)
    assert (forecast.sd < dynamic.predict(TABLE[TABLE.t == 62]).sd).all()


def test_a_period_beyond_those_of_the_baus():
    clock = Clock.over("t", read_times(pd.Series(pd.period_range("2020-01", "2020-06", freq="M"))))
    within = pd.DataFrame({"t": ["2020-01/2020-06", "2020-06-30", "2021-01/2021-03", "2019-01/2019-12", None]})
    assert_allclose(clock.read(within)[:, 1], [6, 1, 0, 0, np.nan])
    with pytest.warns(JaxfrkWarning, match="rows 0, 2 reaches beyond the periods"):
        found = clock.read(pd.DataFrame({"t": ["2019-10/2020-02", "2020-02/2020-03", "2020-04/2020-12"]}))
    assert found.tolist() == [[0, 2], [1, 2], [3, 3]]


@pytest.mark.slow
def test_counts_over_polygons_and_periods(tmp_path):
    rng, weeks = np.random.default_rng(0), pd.period_range("2020-01-06", periods=4, freq="W")
    cells = jaxfrk.BAUs.grid(boundary=shapely.box(0, 0, 1, 1), cellsize=1 / 6).during(weeks, "week")
    cells = cells.assign(heat=rng.normal(size=len(cells)), people=rng.integers(20, 60, len(cells)))
    grid = cells.table
    grid["expected"] = grid.people * np.exp(0.5 * grid.heat + np.sin(4 * grid.x + grid.index // 36 / 2) - 1)
    grid["cases"] = rng.poisson(grid.expected)
    early = grid[grid.index < 72].groupby([grid.x // 0.5 / 2, grid.y // 0.5 / 2]).cases.sum()
    totals = pd.DataFrame(
        {
            "geometry": [shapely.box(x, y, x + 0.5, y + 0.5) for x, y in early.index],
            "cases": early.values,
            "week": "2020-01-06/2020-01-19",
        }
    )
    data = [grid[72:].drop(columns=["heat"]), totals]
    fitted = jaxfrk.fit(
        "cases ~ heat", data, ("x", "y"), time="week", baus=cells, family="poisson", exposure="people", resolution=0.5
    )
    assert "descriptive" in fitted.summary()
    assert fitted.coefficients.estimate["heat"] == pytest.approx(0.5, abs=0.08)
    fitted.save(tmp_path / "model")
    rates = jaxfrk.load(tmp_path / "model").predict()["mean"]
    assert_allclose((rates * grid.people)[:72].sum(), early.sum(), rtol=0.05)
    assert np.corrcoef(rates * grid.people, grid.expected)[0, 1] > 0.9


@pytest.mark.slow
def test_irregular_times_and_times_beyond_the_basis():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.random(400), "t": rng.uniform(0, 10, 400)})
    table["z"] = (truth := np.sin(5 * table.x + table.t)) + rng.normal(0, 0.1, 400)
    fitted = jaxfrk.fit("z ~ 1", table, "x", time="t", resolution=0.3)
    assert np.std(fitted.predict(table)["mean"] - truth) < 0.07
    with pytest.warns(JaxfrkWarning, match="does not fully reach 2 points"):
        found = fitted.predict({"x": [0.5] * 4, "t": [5, pd.Interval(2, 4), 12, -1e6]})
    assert found["mean"][1] == pytest.approx((np.cos(4.5) - np.cos(6.5)) / 2, abs=0.06)
    assert (found.sd[2:] > 0.5 * truth.std()).all()
    with pytest.raises(JaxfrkError, match="Only a dynamic model"):
        fitted.update(table)
    with pytest.raises(JaxfrkError, match="irregular times"):
        jaxfrk.fit("z ~ 1", table, "x", time="t", dynamics="scalar")
