"""Totals over cells."""

import re

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxfrk
from benchmarks.surveys import totals
from jaxfrk import JaxfrkError, JaxfrkWarning
from tests.cli.test_cli import here
from tests.problems import survey
from tests.surveys import BASIS, HAULS, NEW, fit

CELLS = survey(60, seed=1).assign(area=np.linspace(0, 2, 60), zone=np.resize([10, 9, 2], 60))


def test_a_gaussian_total_has_the_moments_of_summed_draws(on_lattice):
    found = on_lattice.total(CELLS, area="area", by="zone")
    assert list(found.index) == [2, 9, 10]
    assert_allclose(found["mean"], (on_lattice.predict(CELLS)["mean"] * CELLS.area).groupby(CELLS.zone).sum())
    draws = on_lattice.simulate(CELLS, 3000).mul(CELLS.area, axis=0).groupby(CELLS.zone).sum()
    assert_allclose(found.sd, draws.std(axis=1), rtol=0.05)
    assert_allclose(found.upper - found.lower, 2 * 1.959964 * found.sd, rtol=1e-6)
    assert_allclose(on_lattice.total(pd.concat([CELLS] * 2), 1), on_lattice.total(CELLS, 2))


@pytest.mark.slow
def test_with_a_family_it_is_a_sum_of_expectations():
    fitted = fit("catch ~ 1", family="tweedie", exposure="swept")
    found, latent = fitted.total(NEW, "swept", level=0.8).iloc[0], fitted.predict(NEW, "latent")
    assert_allclose(found["mean"], NEW.swept @ np.exp(latent["mean"] + latent.sd**2 / 2))
    draws = NEW.swept @ fitted.simulate(NEW, 4000, seed=5)
    assert_allclose(found, [draws.mean(), draws.std(), *draws.quantile([0.1, 0.9])], rtol=0.06)
    squares = pd.DataFrame({"geometry": shapely.box([0, 0.5], 0, [0.5, 1], 1)})
    assert_allclose(fitted.total(squares)["mean"], fitted.predict(squares)["mean"].mean())


@pytest.mark.slow
@pytest.mark.parametrize("family", ["tweedie", "hurdle_gamma"])
@pytest.mark.filterwarnings("ignore:The rows above zero leave")
def test_a_year_with_no_catch_has_almost_no_total(family):
    table = HAULS.assign(catch=HAULS.catch * (HAULS.year != 2002))
    found = fit("catch ~ C(year)", table, family=family, exposure="swept").total(NEW, 1, "year")
    assert found["mean"][2002] < 0.03 * found["mean"].drop(2002).min()


@pytest.mark.slow
def test_intervals_cover_simulated_totals():
    ((_, found),) = totals(["tweedie"], 18, 100, basis=BASIS)
    assert 0.8 < found["coverage"] < 0.98
    assert_allclose(found["mean over truth"], 1, atol=0.07)


@pytest.mark.slow
def test_the_totals_of_groups_add_up():
    fits = fit("z ~ w", by="year")
    each, whole = fits.total(NEW, 2, "year"), fits.total(NEW, 2).iloc[0]
    assert_allclose(each.loc[2002], fits[2002].total(NEW[NEW.year == 2002], 2).iloc[0])
    assert_allclose(whole[["mean", "sd"]], [each["mean"].sum(), np.linalg.norm(each.sd)])
    assert_allclose(whole.upper - whole.lower, 3.92 * whole.sd, rtol=0.07)
    with pytest.raises(JaxfrkError, match="no fit for group '1999'"):
        fits.total(NEW.assign(year=1999), 2)
    with pytest.warns(JaxfrkWarning, match=r"total is one of np.log\(swept\), and not of 'swept'"):
        fit("np.log(swept) ~ w").total(NEW, 1)


@pytest.mark.slow
def test_the_command_line_and_a_configuration_make_the_same_index(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    HAULS.assign(low=HAULS.z < -1, z=HAULS.z.clip(lower=-1)).to_csv("hauls.csv", index=False)
    NEW[["x", "y"]].to_csv("cells.csv", index=False)
    (tmp_path / "run.toml").write_text(
        '[fit]\ndata = "hauls.csv"\nformula = "z ~ C(year)"\ncoords = ["x", "y"]\ncensored = "low"\ntime = "year"\n'
        'dynamics = "independent"\nresolution = 0.25\n'
        '[total]\ndata = "cells.csv"\narea = 4\nby = "year"\nat = "all"\nout = "run.csv"\nplot = "run.png"\n'
    )
    for command in (
        "fit hauls.csv --formula z~C(year) --coords x --coords y --censored low --time year --dynamics independent"
        " --resolution 0.25",
        "total model.jaxfrk cells.csv --area 4 --by year --at all --out own.csv --plot own.png",
        "run run.toml",
    ):
        assert here(*command.split()).exit_code == 0
    expected = jaxfrk.load("model.jaxfrk").total(NEW[["x", "y"]], 4, "year", times=[2001, 2002, 2004, 2005])
    for name in "own", "run":
        assert_frame_equal(pd.read_csv(f"{name}.csv", index_col="year"), expected)
        assert (tmp_path / f"{name}.png").stat().st_size > 1000
    assert "no column 'year'. Add it, or pass times='all'" in here("total", "model.jaxfrk", "cells.csv").stderr


def lacking(name, value=np.nan):
    return CELLS.assign(**{name: CELLS[name].mask(CELLS.index == 7, value)})


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (CELLS.drop(columns="depth"), {}, "no column 'depth'"),
        (lacking("depth"), {}, "missing value in 'depth' (row 7). A total needs every cell"),
        (lacking("x"), {}, "missing value in 'x' (row 7)"),
        (lacking("area"), {}, "The area 'area' has no value in row 7"),
        (lacking("area", -1), {}, "The area 'area' is negative in row 7"),
        (lacking("zone"), {"by": "zone"}, "Column 'zone' has no value in row 7"),
        (CELLS, {"area": None}, "A point has no area"),
        (CELLS, {"area": "size"}, "no column 'size'"),
        (CELLS, {"area": -4}, "`area` takes a positive number"),
        (CELLS, {"times": "all"}, "The fit has no time"),
        (CELLS, {"level": 95}, "`level` must lie between 0 and 1"),
        (CELLS[:0], {}, "no cells to sum"),
        (None, {}, "The fit has no BAUs"),
    ],
)
def test_no_cell_is_skipped(fitted, cells, options, message):
    with pytest.raises(JaxfrkError, match=re.escape(message)):
        fitted.total(cells, **{"area": "area"} | options)
