"""Several variables and data sets at points, as a user fits them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxfrk
from jaxfrk import JaxfrkError, plot

XY, BOTH = ("x", "y"), ["costly ~ x", "cheap ~ 1"]


def field(table):
    return np.sin(7 * table.x) * np.cos(5 * table.y)


def samples(rows=150, measured=25):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((rows, 2)), columns=["x", "y"])
    costly = (field(table) + table.x + rng.normal(0, 0.1, rows)).mask(table.index >= measured)
    return table.assign(costly=costly, cheap=500 - 100 * field(table) + rng.normal(0, 10, rows))


@pytest.mark.slow
@pytest.mark.parametrize("conditional", [None, {"costly": "cheap"}])
def test_a_cheap_variable_informs_a_costly_one(conditional, tmp_path):
    table = samples()
    fitted, truth = jaxfrk.fit(BOTH, table, XY, conditional=conditional), field(table) + table.x
    found = fitted.predict(table[list(XY)])
    assert "neighbours" in fitted.summary()
    assert np.std(found["costly", "mean"] - truth) < 0.12
    assert truth.between(found["costly", "lower"], found["costly", "upper"]).mean() > 0.85
    assert_allclose(jaxfrk.log_likelihood(fitted.model, fitted.data), fitted.log_likelihood, atol=0.01)

    draws, cross = fitted.simulate(table[30:34], 3000), fitted.cross_covariance(table[30:34], "costly", "cheap")
    scale = (found["costly", "sd"] * found["cheap", "sd"])[30:34]
    assert_allclose(np.cov(draws["costly"], draws["cheap"]).diagonal(4) / scale, cross / scale, atol=0.08)
    assert_frame_equal(fitted.simulate(table[30:34], 3000, variable="cheap"), draws["cheap"])
    assert len(plot.maps(fitted, size=10, variable="cheap").axes) == 4
    fitted.save(tmp_path / "model")
    assert_frame_equal(jaxfrk.load(tmp_path / "model").predict(table, variable="cheap"), found["cheap"])


@pytest.mark.slow
def test_new_rows_of_one_variable_inform_the_other():
    table = samples()
    is_late = (table.x > 0.6) & table.costly.isna()
    before, late = jaxfrk.fit(BOTH, table[~is_late], XY), table[is_late]
    first, then = (x.predict(late, variable="costly") for x in (before, before.update(late.drop(columns="costly"))))
    assert then.sd.mean() < 0.7 * first.sd.mean()
    assert np.std(then["mean"] - field(late) - late.x) < 0.7 * np.std(first["mean"] - field(late) - late.x)


@pytest.mark.slow
def test_cross_validation_holds_out_one_variable_and_keeps_the_others():
    table = samples(measured=40)
    joint = jaxfrk.cross_validate(BOTH, table, XY, variable="costly", folds=2)
    alone = jaxfrk.cross_validate(BOTH[0], table[:40], XY, folds=2)
    assert joint.scores.CRPS < 0.6 * alone.scores.CRPS


@pytest.mark.slow
def test_counts_stand_beside_a_gaussian_variable_with_no_site_in_common():
    table, rng = samples(240), np.random.default_rng(1)
    counts = table[:60].assign(cases=rng.poisson(5 * np.exp(field(table[:60]))))
    data = {"cases": counts, "cheap": table[60:]}
    fitted = jaxfrk.fit(["cases ~ 1", "cheap ~ 1"], data, XY, family={"cases": "poisson"})
    found, truth = fitted.predict(table, variable="cases"), 5 * np.exp(field(table))
    assert np.std(np.log(found["mean"] / truth)) < 0.2
    assert truth.between(found.lower, found.upper).mean() > 0.85
    draws, expected = fitted.simulate(table[:5], 2000), fitted.predict(table[:5])
    for name in data:
        assert_allclose(draws[name].mean(axis=1), expected[name, "mean"], rtol=0.02)
        assert_allclose(draws[name].std(axis=1), expected[name, "sd"], rtol=0.15)


@pytest.mark.slow
def test_each_data_set_has_its_own_error_and_bias():
    table, rng = samples(300), np.random.default_rng(1)
    good, poor = (
        own.assign(z=field(own) + rng.normal(bias, sd, len(own)))
        for own, bias, sd in ((table[:100], 0, 0.05), (table[100:], 0.7, 0.3))
    )
    fitted = jaxfrk.fit("z ~ dataset", {"good": good, "poor": poor}, XY)
    assert "neighbours" in fitted.summary()
    assert_allclose(fitted.coefficients.estimate.iloc[1], 0.7, atol=0.07)
    assert_allclose(fitted.parameters.estimate.filter(like="error") ** 0.5, [0.05, 0.3], atol=0.04)
    first, second = (fitted.predict(table, dataset=name)["mean"] for name in ("good", "poor"))
    assert np.mean((first - field(table)) ** 2) < 0.1**2
    assert_allclose(second - first, fitted.coefficients.estimate.iloc[1])
    on_a_grid = fitted.predict_grid(4, dataset="poor")["mean"] - fitted.predict_grid(4)["mean"]
    assert_allclose(on_a_grid, fitted.coefficients.estimate.iloc[1])
    grid = fitted.predict_grid(4)
    assert_allclose(fitted.predict(grid, dataset="poor")["mean"] - grid["mean"], on_a_grid)
    cells, middle = grid.coords.to_dataset(), {"x": [0.4], "y": [0.4]}
    first, second = (fitted.predict(middle, cells=cells, dataset=name)["mean"] for name in ("good", "poor"))
    assert_allclose(second - first, fitted.coefficients.estimate.iloc[1])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"cheap": 3.0}, "cheap"),
        ({"cheap": lambda table: 2 - 3 * table.costly}, "'costly' and 'cheap' are the same"),
    ],
)
def test_a_variable_that_tells_nothing_is_named(columns, message):
    with pytest.raises(JaxfrkError, match=message):
        jaxfrk.fit(BOTH, samples().assign(**columns), XY)
