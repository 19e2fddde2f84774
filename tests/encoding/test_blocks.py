import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import jaxfrk
from jaxfrk import JaxfrkError, JaxfrkWarning, plot
from jaxfrk.geometry.blocks import Blocks
from tests.problems import survey

XY, XYZ = ("x", "y"), ("x", "y", "h")
CELLS = pd.DataFrame(np.mgrid[0.05:1:0.1, 0.05:1:0.1].reshape(2, -1).T, columns=XY).eval("depth = 1 + 3 * x * y")


@pytest.fixture(scope="module")
def volume():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((150, 3)), columns=XYZ)
    table["z"] = np.sin(4 * table.x) * np.cos(5 * table.h) + table.y + rng.normal(0, 0.1, 150)
    return table, jaxfrk.fit("z ~ 1", table, XYZ, kernel="matern12")


def test_nodes_fill_their_block_evenly_and_follow_the_data():
    sites = np.random.default_rng(0).random((100, 3))
    block, nodes = Blocks(np.array([1.0, 1.0, 0.0]), sites).nodes(np.array([[0.5, 0.5, 7.0], [9.0, 9.0, 7.0]]))
    assert np.bincount(block).tolist() == [512, 32]
    assert_allclose(np.sort(nodes[block == 1, 1]), 8.5 + (np.arange(32) + 0.5) / 32)
    assert set(nodes[:, 2]) == {7.0}


def test_a_block_in_a_volume_agrees_with_dense_block_kriging(volume):
    (table, fit), centre, widths = volume, np.array([0.5, 0.4, 0.6]), np.array([0.3, 0.4, 0.2])
    nodes = centre[None] + widths[None] * ((np.indices((12,) * 3).reshape(3, -1).T + 0.5) / 12 - 0.5)
    ranges, sites = np.exp(fit.model.kernel.log_range)[None], table[list(XYZ)].to_numpy()

    def covariance(a, b):
        return float(np.exp(fit.model.kernel.log_variance)) * np.exp(-cdist(a / ranges, b / ranges))

    system = np.pad(covariance(sites, sites) + float(fit.model.noise.error) * np.eye(150), (0, 1), constant_values=1)
    system[-1, -1], right = 0, np.append(covariance(sites, nodes).mean(axis=1), 1)
    weights = np.linalg.solve(system, right)
    found = fit.predict(dict(zip(XYZ, centre[:, None], strict=True)), block=widths)
    assert found["mean"].item() == pytest.approx(weights[:-1] @ table.z, abs=0.01)
    assert found.sd.item() == pytest.approx(np.sqrt(covariance(nodes, nodes).mean() - weights @ right), rel=0.08)
    total = fit.predict(dict(zip(XYZ, centre[:, None], strict=True)), block=widths, aggregate="sum")
    assert_allclose(total, found * widths.prod())


def test_a_grid_takes_a_spacing_for_each_axis_and_a_picture_takes_slices(volume):
    fit = volume[1]
    grid = fit.predict_grid(spacing=(0.5, 0.25, 1), bounds=(0, 0, 0, 1, 1, 1))
    assert dict(grid.sizes) == {"h": 1, "y": 4, "x": 2}
    assert len({axes.get_title() for axes in plot.maps(fit, size=8).axes if "Prediction, h =" in axes.get_title()}) == 3
    section = plot.maps(fit, size=8, slices={"y": 0.5}).axes[0]
    assert (section.get_title(), section.get_xlabel(), section.get_ylabel()) == ("Prediction, y = 0.5", "x", "h")
    corner = section.collections[0].get_coordinates()[:2, :2].mean(axis=(0, 1))
    expected = fit.predict({"x": corner[:1], "y": [0.5], "h": corner[1:]})["mean"].item()
    assert section.collections[0].get_array()[0, 0] == pytest.approx(expected)


def test_a_block_on_a_map_is_its_rectangle(fitted):
    rows = CELLS[:2].assign(soil="clay")
    boxes = rows.drop(columns=list(XY)).assign(
        geometry=shapely.box(rows.x - 0.1, rows.y - 0.05, rows.x + 0.1, rows.y + 0.05)
    )
    assert_allclose(fitted.predict(rows, block=(0.2, 0.1)), fitted.predict(boxes))


def test_a_region_takes_its_covariates_from_cells(fitted):
    regions = {"geometry": [shapely.box(0.2, 0.2, 0.6, 0.7)], "soil": ["sand"]}
    inside = CELLS[CELLS.x.between(0.2, 0.6) & CELLS.y.between(0.2, 0.7)].assign(soil="sand")
    expected = fitted.total(inside, 1 / len(inside))
    assert_allclose(fitted.predict(regions, cells=CELLS), expected, rtol=0.01)
    assert_allclose(fitted.predict(regions, cells=CELLS.set_index(list(XY)).to_xarray()), expected, rtol=0.01)
    with pytest.warns(JaxfrkWarning, match="reaches beyond"):
        fitted.predict(regions, cells=CELLS.assign(depth=CELLS.depth.mask(CELLS.x > 0.4)))


@pytest.mark.slow
def test_the_pixels_of_a_raster_are_footprints():
    grid = xr.Dataset(coords={"y": np.arange(6.0)[::-1] + 0.5, "x": 2 * np.arange(7.0) + 1})
    grid["z"] = np.sin(grid.y) + np.cos(grid.x / 3) + np.random.default_rng(0).normal(0, 0.05, (6, 7))
    table = grid.to_dataframe().reset_index()
    boxes = table[["z"]].assign(geometry=shapely.box(table.x - 1, table.y - 0.5, table.x + 1, table.y + 0.5))
    fit = jaxfrk.fit("z ~ 1", grid, block="cell", std=0.05)
    assert fit.log_likelihood == pytest.approx(jaxfrk.fit("z ~ 1", boxes, std=0.05).log_likelihood)
    assert abs(fit.predict(grid, block="cell")["mean"] - grid.z).max() < 0.15
    stations = table[:8].assign(x=table.x + 0.3)
    assert jaxfrk.fit("z ~ 1", {"grid": grid, "stations": stations}, block={"grid": "cell"}).data.points == 8


@pytest.mark.parametrize(("block", "message"), [(-1, "positive width"), ((1, 2, 3), "2 coord"), ("cell", "even grid")])
def test_a_wrong_block_is_refused(fitted, block, message):
    with pytest.raises(JaxfrkError, match=message):
        fitted.predict(survey(30), block=block)
