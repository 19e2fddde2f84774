"""`residuals`, the summary and the pictures that explain a fit."""

import re

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import jaxfrk
from jaxfrk import JaxfrkError, JaxfrkWarning, core, plot
from jaxfrk.linalg.static import replaced
from jaxfrk.results.fit import Fit
from jaxfrk.results.summary.field import fields
from tests import oracle
from tests.families.test_families import BASIS, TABLE
from tests.problems import survey

pytestmark = pytest.mark.slow
XY = ("x", "y")


@pytest.mark.parametrize(("name", "error"), [("fitted", 0.01), ("on_lattice", 1e-8)])
def test_a_row_is_predicted_as_if_it_were_new(name, error, request):
    fit = request.getfixturevalue(name)
    data, found = fit.data, fit.residuals()
    point = core.Points(data.coords[[7]], data.covariates[[7]])
    mean, variance, _ = core.predict(fit.model, data.taken(np.delete(np.arange(120), 7)), point)
    sd = np.sqrt(variance + fit.model.noise.error)
    assert_allclose(found.iloc[7], np.r_[mean, sd, (data.response[7] - mean) / sd], atol=error)
    assert f"Leave-one-out   RMSE {np.sqrt(np.mean((found['mean'] - data.response) ** 2)):.4g}" in fit.summary()


def test_residuals_keep_the_rows_of_the_table(fitted, tmp_path):
    clean = survey().set_axis([f"site {k}" for k in range(120)])
    table = pd.concat([clean[:1].assign(z=np.nan).set_axis(["gap"]), clean, clean[:3].set_axis(list("abc"))])
    with pytest.warns(JaxfrkWarning, match="missing value"), pytest.warns(JaxfrkWarning, match="only repeat"):
        fit = jaxfrk.fit("z ~ depth + soil", table, XY)
    found = fit.residuals()
    assert list(found.index) == list(table.index)
    assert found.loc["gap"].isna().all()
    assert_allclose(found[1:], fitted.residuals().iloc[[*range(120), 0, 1, 2]], atol=1e-6)
    fit.save(tmp_path / "model")
    assert_frame_equal(jaxfrk.load(tmp_path / "model").residuals(), found)
    more = fit.update(survey(5, seed=3).set_axis(list("vwxyz"))).residuals()
    assert list(more.index) == [*table.index, *"vwxyz"]
    assert more[1:].notna().all(axis=None)


def test_the_only_row_of_a_level_has_no_residual():
    table = survey().assign(soil=lambda table: table.soil.mask(table.index == 4, "peat"))
    with pytest.warns(JaxfrkWarning, match=r"trend is unknown in 1 row \(row 4\)"):
        found = jaxfrk.fit("z ~ soil + depth", table, XY).residuals()
    assert list(found.index[found.residual.isna()]) == [4]


def test_groups_and_variables_label_their_rows():
    table = survey().assign(half=np.arange(120) % 2, other=lambda table: (table.z - table.x).where(table.y < 0.7))
    groups = jaxfrk.fit("z ~ depth", table, XY, by="half")
    assert groups.residuals().index.equals(table.index)
    assert_frame_equal(groups.residuals()[1::2], groups[1].residuals(), check_index_type=False)
    joint = jaxfrk.fit(["z ~ depth", "other ~ depth"], table, XY, basis=BASIS)
    assert joint.residuals().loc["other"].index.equals(table.index[table.y < 0.7])
    assert np.corrcoef(joint.residuals().loc["other", "mean"], table.other.dropna())[0, 1] > 0.7
    assert "Field of other" in joint.summary()
    assert plot.residuals(joint, variable="other").axes
    with pytest.raises(JaxfrkError, match="variable"):
        plot.effects(joint)


def test_polygons_before_points_keep_their_order():
    table = survey(60)
    points = shapely.points(table.x, table.y)
    table["geometry"] = np.where(np.arange(60) < 20, shapely.buffer(points, 0.03), points)
    found = jaxfrk.fit("z ~ depth", table.drop(columns=list(XY)), basis=BASIS).residuals()
    assert_allclose(found["mean"] + found.sd * found.residual, table.z)


def test_counts_have_normal_residuals_near_those_of_a_refit():
    fit = jaxfrk.fit("z ~ w", TABLE, XY, family="poisson", exposure="size", basis=BASIS)
    data, found = fit.data, fit.residuals()
    assert stats.kstest(found.residual, "norm").pvalue > 0.05
    for row in 3, int(TABLE.z.argmax()):
        point = core.Points(data.coords[[row]], data.covariates[[row]])
        mean, variance, _ = core.predict(fit.model, data.taken(np.delete(np.arange(300), row)), point)
        assert_allclose(found["mean"][row], TABLE["size"][row] * np.exp(mean + variance / 2), rtol=0.01)
    wrong = TABLE.assign(z=np.where(TABLE.index == 3, 300, TABLE.z))
    assert jaxfrk.fit("z ~ w", wrong, XY, family="poisson", exposure="size", basis=BASIS).residuals().residual[3] > 4


def with_scale(fit, ratio, degrees):
    """An exponential field of sd 2, whose correlation is e⁻¹ at 0.1 in the geometric mean of its two directions."""
    angle, size = np.radians(2 * degrees), -np.log(ratio) / np.sqrt(2)
    scales = replaced(
        core.Scales(4.0, 0.1, [1.0, 1.0]),
        logit_smoothness=np.array([[40.0, 0]]),
        shape=size * np.array([[np.cos(angle), np.sin(angle)]]),
    )
    return Fit(fit._stored.with_model(replaced(fit.model, kernel=scales)))


@pytest.mark.parametrize(("ratio", "degrees"), [(4, 30), (9, 130)])
def test_the_summary_has_the_range_and_the_grain(fitted, ratio, degrees):
    text, across = with_scale(fitted, ratio, degrees).summary(), -0.1 * np.log(0.13) / ratio**0.5
    found = re.search(r"sd (\S+); range (\S+) at (\d+)° \(bearing (\d+)°\), (\S+) across; anisotropy ratio (\S+)", text)
    expected = 2, across * ratio, degrees, (90 - degrees) % 180, across, ratio
    assert_allclose(list(map(float, found.groups())), expected, rtol=0.01)
    assert f"Nugget          sd {float(fitted.model.noise.error) ** 0.5:.3g}" in text


def test_lattices_have_their_own_covariance_in_the_summary(on_lattice):
    field, model, steps = next(fields(on_lattice._stored))[1], on_lattice.model, np.array([[0, 0], [0.1, -0.2]])
    rows = oracle.basis_matrix(model.basis, field.centre[None] + steps)
    assert_allclose(field.covariance(steps), rows @ oracle.prior_covariance(model.prior) @ rows[0], rtol=1e-8)
    assert "in cells" not in on_lattice.summary()
    assert "resolution 1: range in cells, axis 1" in on_lattice.parameters.index


def test_a_range_has_the_units_of_the_map():
    geopandas, table = pytest.importorskip("geopandas"), survey()
    frame = geopandas.GeoDataFrame(table[["z"]], geometry=shapely.points(1e4 * table[list(XY)]), crs=28992)
    assert re.search(r"range [\d,]+ m", jaxfrk.fit("z ~ 1", frame).summary())


def test_effects_are_the_coefficients_with_their_errors(fitted):
    depth, soil = plot.effects(fitted).axes
    x, effect = depth.lines[0].get_data()
    assert_allclose(np.diff(effect) / np.diff(x), fitted.coefficients.estimate["depth"])
    expected = fitted.coefficients.loc["soil[T.sand]"]
    assert_allclose(soil.lines[0].get_ydata()[2], expected.estimate)
    assert_allclose(np.ptp(soil.collections[0].get_segments()[2][:, 1]), 3.92 * expected.se, rtol=1e-4)
    with pytest.raises(JaxfrkError, match="no covariates"):
        plot.effects(jaxfrk.fit("z ~ 1", survey(), XY))


def test_directional_variograms_have_the_curve_of_the_model(fitted):
    along, _, across, _ = plot.directions(with_scale(fitted, 4, 30)).axes
    assert [along.get_title(), across.get_title()] == ["At 30°", "At 120°"]
    (distance, found), nugget = across.lines[0].get_data(), fitted.model.noise.error
    assert_allclose(found, nugget + 4 * (1 - np.exp(-distance / 0.05)), rtol=0.05)
    assert np.mean(along.lines[0].get_ydata()) < 0.8 * np.mean(found)


def test_the_page_of_residuals_draws_them(fitted):
    assert_allclose(plot.residuals(fitted).axes[0].lines[0].get_ydata(), np.sort(fitted.residuals().residual))


def test_the_summary_gives_each_quantity_once_and_an_interval_for_the_range():
    fit = jaxfrk.fit("z ~ depth + soil", survey(), XY, kernel="matern32")
    text, (value, error) = fit.summary(), fit.parameters.loc["range"]
    found = re.search(r"; range (\S+)\n +95% intervals: sd \S+ to \S+; range (\S+) to (\S+)", text)
    middle, low, high = map(float, found.groups())
    assert_allclose([low, high], middle * np.exp(1.96 * error / value * np.array([-1, 1])), rtol=0.02)
    assert "Other parameters" not in text
