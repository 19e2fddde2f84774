"""Polygons, BAUs and several data sets, as a user gives them."""

import re

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import jaxfrk
from benchmarks import polygons as simulation
from jaxfrk import BAUs, JaxfrkError, JaxfrkWarning
from jaxfrk.basis.splines import Splines
from tests import oracle
from tests.problems import survey

BASIS = Splines.covering([0, 0], [1, 1], 0.25, padding=1)


def frame(shapes, **columns):
    return geopandas.GeoDataFrame(columns, geometry=list(shapes), crs=28992)


def discs(rng, count):
    return shapely.buffer(shapely.points(rng.uniform(0.1, 0.9, (count, 2))), rng.uniform(0.12, 0.25, count))


class Fusion:
    """Cells of unequal area; points, overlapping averages and sums; and all of it in dense matrices."""

    def __init__(self):
        rng = np.random.default_rng(0)
        edges = np.linspace(0, 1, 11) ** 1.3
        i, j = np.indices((10, 10)).reshape(2, -1)
        boxes = shapely.box(edges[i], edges[j], edges[i + 1], edges[j + 1])
        self.cells = frame(boxes, height=rng.normal(size=100), fine_scale_weight=rng.uniform(0.5, 2, 100))
        self.centres = shapely.get_coordinates(shapely.centroid(boxes))
        self.trend = np.column_stack([np.ones(100), self.cells.height])
        truth = self.trend @ [2, 1] + np.sin(4 * self.centres.sum(axis=1)) + rng.normal(0, 0.3, 100)
        shapes = {"stations": shapely.points(rng.random((60, 2))), "pixels": discs(rng, 30), "totals": discs(rng, 20)}
        self.support = np.vstack([self.weights(part, name == "totals") for name, part in shapes.items()])
        self.std = np.r_[rng.uniform(0.1, 0.3, 60), np.full(30, 0.1), np.full(20, 0.02)]
        self.z = self.support @ truth + self.std * rng.normal(size=110)
        parts = zip(shapes, np.split(self.z, [60, 90]), np.split(self.std, [60, 90]), strict=True)
        self.tables = {name: frame(shapes[name], z=z, error=std) for name, z, std in parts}
        options = {"std": {"stations": "error", "totals": 0.02}, "aggregate": {"totals": "sum"}}
        self.fit = jaxfrk.fit("z ~ height", self.tables, baus=self.cells, basis=BASIS, **options)

    def weights(self, shapes, summed=False):
        if shapes[0].geom_type == "Point":
            return shapely.within(shapes[:, None], self.cells.geometry.to_numpy()[None]) * 1.0
        areas = shapely.contains_xy(shapes[:, None], *self.centres.T[:, None]) * self.cells.area.to_numpy()
        return areas if summed else areas / areas.sum(axis=1, keepdims=True)

    def covariances(self):
        model, values = self.fit.model, oracle.basis_matrix(BASIS, self.centres)
        smooth = values @ oracle.prior_covariance(model.prior) @ values.T
        process = smooth + np.diag(model.noise.fine_scale * self.cells.fine_scale_weight.to_numpy())
        errors = self.std**2
        errors[60:90] = self.fit.parameters.estimate["error variance: pixels"]
        return smooth, process, self.support @ process @ self.support.T + np.diag(errors)

    def kriging(self, weights, fine_scale="process", kriging="universal"):
        smooth, process, measured = self.covariances()
        target, trend = process if fine_scale == "process" else smooth, self.support @ self.trend
        beta_covariance = np.linalg.inv(trend.T @ np.linalg.solve(measured, trend))
        beta = beta_covariance @ trend.T @ np.linalg.solve(measured, self.z)
        gain = np.linalg.solve(measured, self.support @ target).T
        loading = (self.trend - gain @ trend) * (kriging == "universal")
        covariance = target - gain @ self.support @ target + loading @ beta_covariance @ loading.T
        return weights @ (self.trend @ beta + gain @ (self.z - trend @ beta)), weights @ covariance @ weights.T


@pytest.fixture(scope="module")
def fusion():
    return Fusion()


def test_fused_data_sets_have_the_dense_likelihood(fusion):
    mean = fusion.support @ fusion.trend @ fusion.fit.coefficients.estimate
    expected = stats.multivariate_normal(mean, fusion.covariances()[2]).logpdf(fusion.z)
    assert_allclose(fusion.fit.log_likelihood, expected, rtol=1e-9)
    assert "error of data set 'totals' is 0.02, as given" in " ".join(fusion.fit.summary().split())


@pytest.mark.parametrize("options", [{}, {"fine_scale": "instrument", "kriging": "simple"}])
def test_cells_and_regions_match_dense_kriging(fusion, options):
    regions = discs(np.random.default_rng(1), 6)
    for new, weights, aggregate in [
        (None, np.eye(100), "mean"),
        (frame(regions), fusion.weights(regions), "mean"),
        (frame(regions), fusion.weights(regions, summed=True), "sum"),
    ]:
        mean, covariance = fusion.kriging(weights, **options)
        found = fusion.fit.predict(new, aggregate=aggregate, **options)
        assert_allclose(found[["mean", "sd"]].T, [mean, covariance.diagonal() ** 0.5], rtol=1e-7)


@pytest.mark.slow
def test_draws_over_regions_have_the_dense_covariance(fusion):
    regions = discs(np.random.default_rng(1), 6)
    mean, covariance = fusion.kriging(fusion.weights(regions))
    draws = fusion.fit.simulate(frame(regions), 4000).to_numpy()
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), draws - mean[:, None])
    assert_allclose(whitened @ whitened.T / 4000, np.eye(6), atol=0.08)


def test_an_observation_is_like_its_data_set(fusion):
    new = frame(discs(np.random.default_rng(1), 6))
    process = fusion.fit.predict(new, aggregate="sum")
    observed = fusion.fit.predict(new, "observation", dataset="totals")
    assert_allclose(observed.sd**2 - process.sd**2, 0.02**2)


def test_a_fused_fit_is_saved_whole(fusion, tmp_path):
    fusion.fit.save(tmp_path / "model")
    loaded, new = jaxfrk.load(tmp_path / "model"), frame(discs(np.random.default_rng(1), 6))
    assert_frame_equal(loaded.predict(), fusion.fit.predict(), check_exact=True)
    assert_frame_equal(loaded.predict(new), fusion.fit.predict(new), check_exact=True)
    assert loaded.summary() == fusion.fit.summary()


def test_a_new_place_outside_the_cells_is_nan_and_another_system_is_refused(fusion):
    new = frame(shapely.points([[0.5, 0.5], [2, 2]]))
    with pytest.warns(JaxfrkWarning, match=r"outside the BAUs \(row 1\)"):
        assert fusion.fit.predict(new)["mean"].isna().tolist() == [False, True]
    with pytest.raises(JaxfrkError, match="EPSG:28992 for the fit, and EPSG:4326"):
        fusion.fit.predict(new.to_crs(4326))


def test_averaging_within_cells_is_fitting_the_means():
    table, square = survey(), shapely.box(0, 0, 1, 1)
    means = table.groupby([table.x // 0.2, table.y // 0.2]).agg({"x": "mean", "y": "mean", "z": ["mean", "size"]})
    means = means.set_axis(["x", "y", "z", "size"], axis=1).assign(error=lambda means: 0.2 / means["size"] ** 0.5)
    baus = BAUs.grid(boundary=square, cellsize=0.2, average=True)
    averaged = jaxfrk.fit("z ~ 1", table, ("x", "y"), std=0.2, baus=baus, basis=BASIS)
    baus = BAUs.grid(boundary=square, cellsize=0.2)
    by_hand = jaxfrk.fit("z ~ 1", means, ("x", "y"), std="error", baus=baus, basis=BASIS)
    assert_frame_equal(averaged.predict(), by_hand.predict(), rtol=1e-6)


def test_a_fit_to_points_predicts_regions_of_any_size(fitted):
    known = {"depth": 2.0, "soil": "clay"}
    x, y = 0.2 + 0.4 * (np.indices((20, 20)).reshape(2, -1) + 0.5) / 20
    inside = pd.DataFrame({"x": x, "y": y} | known)
    regions = frame([shapely.box(0.2, 0.2, 0.6, 0.6), shapely.Point(x[0], y[0]).buffer(1e-5)]).assign(**known)
    found, points = fitted.predict(regions), fitted.predict(inside)
    assert_allclose(found["mean"], [points["mean"].mean(), points["mean"][0]], atol=2e-3)
    assert_allclose(found.sd[0], fitted.simulate(inside, 2000).mean().std(), rtol=0.1)
    assert_allclose(found.sd[1], points.sd[0], rtol=1e-3)


@pytest.mark.slow
def test_intervals_from_polygons_alone_are_calibrated():
    coverage = simulation.trials("districts", known=True, cells=True, fields=3).filter(like="coverage").mean()
    assert coverage.between(0.92, 0.98).all()


POINTS = frame(shapely.points(survey()[["x", "y"]]), z=survey().z)
BOW_TIE = shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": POINTS.set_geometry([*POINTS.geometry[:-1], BOW_TIE])}, "invalid in row 119: Self-intersection"),
        ({"data": POINTS.set_geometry([*POINTS.geometry[:-1], BOW_TIE.exterior])}, "LinearRing in row 119"),
        ({"data": [POINTS, POINTS.to_crs(4326)]}, "EPSG:28992 for data set 0, and EPSG:4326 for data set 1"),
        ({"baus": frame([shapely.box(0, 0, 1, 1)]).to_crs(3857)}, "EPSG:3857 for the BAUs"),
        ({"baus": BAUs.grid(boundary=shapely.box(0, 0, 1, 0.9), cellsize=0.1)}, "lie outside the BAUs (rows "),
        ({"aggregate": "sum"}, "needs polygons or `baus`"),
        ({"data": [POINTS, POINTS], "std": [0.1]}, "one for each of the data sets 0, 1"),
        ({"data": survey()}, "Name the coordinate columns"),
    ],
)
def test_fit_names_the_cause(arguments, message):
    with pytest.raises(JaxfrkError, match=re.escape(message)):
        jaxfrk.fit(**{"formula": "z ~ 1", "data": POINTS} | arguments)
