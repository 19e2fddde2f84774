"""Grids, the files that hold them, and pictures."""

import geopandas
import matplotlib.image
import numpy as np
import openpyxl
import pandas as pd
import pytest
import rasterio
import shapely
import xarray
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxfrk
from jaxfrk import JaxfrkError, plot
from jaxfrk.io import writing
from jaxfrk.io.writing import write_chunks
from tests.cli.test_cli import here
from tests.problems import survey

GRID = ["--grid", "8x5", "--bounds", "0.1,0.2,0.9,0.7", "--crs", "EPSG:28992"]


@pytest.fixture(scope="module")
def plain():
    return jaxfrk.fit("z ~ x", survey().assign(z=lambda table: table.z - table.truth + 3 * table.y**2), ("x", "y"))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, plain):
    monkeypatch.chdir(tmp_path)
    plain.save("model")


def at(fit, x, y):
    return fit.predict({"x": [x], "y": [y]}).iloc[0]


def test_a_geotiff_reopens_north_up(plain):
    assert here("predict", "model", *GRID, "--out", "map.tif").exit_code == 0
    with rasterio.open("map.tif") as found:
        assert (found.crs.to_epsg(), found.shape) == (28992, (5, 8))
        assert found.descriptions == ("mean", "sd", "lower", "upper")
        assert_allclose(found.bounds, [0.1, 0.2, 0.9, 0.7])
        assert_allclose(found.read()[:, 0, 0], at(plain, 0.15, 0.65))
        assert_allclose(next(found.sample([(0.75, 0.35)])), at(plain, 0.75, 0.35))


def test_a_netcdf_file_reopens_in_xarray_and_in_rasterio(plain):
    assert here("predict", "model", *GRID, "--out", "map.nc").exit_code == 0
    with xarray.open_dataset("map.nc", decode_coords="all") as found:
        assert_allclose(found["sd"].sel(x=0.75, y=0.35, method="nearest"), at(plain, 0.75, 0.35).sd)
        xarray.testing.assert_allclose(found, plain.predict_grid((8, 5), bounds=[0.1, 0.2, 0.9, 0.7], crs="EPSG:28992"))
    with rasterio.open("netcdf:map.nc:mean") as found:
        assert found.crs.to_epsg() == 28992
        assert_allclose(next(found.sample([(0.75, 0.35)])), at(plain, 0.75, 0.35)["mean"])


@pytest.mark.parametrize("out", ["p.csv", "p.tsv", "p.parquet", "p.xlsx", "p.gpkg", "p.nc", "p.tif"])
def test_what_is_written_is_read_back(plain, out):
    assert here("predict", "model", *GRID, "--out", out).exit_code == 0
    found = jaxfrk.read_table(out)
    assert len(found) == 40
    assert_allclose(found[["mean", "sd"]], plain.predict(found)[["mean", "sd"]], rtol=1e-9)


def test_the_gaps_of_a_raster_are_filled_on_its_own_grid():
    x, y = np.meshgrid(np.arange(12.0), np.arange(10.0))
    truth = pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "z": np.sin(x / 3).ravel() + y.ravel() / 5})
    write_chunks([truth.assign(z=truth.z.mask(truth.index % 7 == 0))], "gaps.tif", ["x", "y"], crs="EPSG:32631")
    assert "18 of 120 rows have a missing value" in here("fit", "gaps.tif", "--formula", "z ~ 1").stderr
    assert here("predict", "model.jaxfrk", "gaps.tif", "--out", "filled.tif").exit_code == 0
    with rasterio.open("gaps.tif") as before, rasterio.open("filled.tif") as after:
        assert (after.transform, after.crs) == (before.transform, before.crs)
        assert_allclose(after.read(1)[::-1].ravel(), truth.z, atol=0.1)


def test_regions_keep_their_shapes(plain):
    regions = geopandas.GeoDataFrame(geometry=shapely.box([0.1, 0.5], 0.1, [0.4, 0.9], 0.6), crs=28992)
    regions.to_file("regions.shp")
    for arguments in (["predict", "--out", "p.gpkg"], ["plot", "--out", "p.png"]):
        assert here(*arguments, "model", "regions.shp").exit_code == 0
    found = geopandas.read_file("p.gpkg")
    assert found.crs.to_epsg() == 28992
    assert found.geom_equals(regions).all()
    assert_allclose(found["mean"], plain.predict(regions)["mean"])


def test_text_stays_text_in_a_spreadsheet():
    table = pd.DataFrame({"=name": ["=1+1", "@x", "-2.5", "007"], "z": -1.5})
    for name in ("p.csv", "p.xlsx"):
        write_chunks([table], name)
    assert pd.read_csv("p.csv", dtype=str)["'=name"].tolist() == ["'=1+1", "'@x", "-2.5", "007"]
    cells = openpyxl.load_workbook("p.xlsx").active["A"]
    assert [(cell.value, cell.data_type) for cell in cells] == [(text, "s") for text in ["=name", *table["=name"]]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--grid", "100000"], "the limit is 20,000,000"),
        (["--grid", "many"], "--grid takes numbers"),
        (["--grid", "5", "--at", "2020"], "has no time"),
        (["--grid", "5", "--crs", "nowhere"], "no coordinate reference system"),
        (["--grid", "5", "--bounds", "1,1,0,0"], "lowest coordinates"),
        (["scattered.csv"], "not the distinct cells of a grid"),
        ([], "either a file of places"),
    ],
)
def test_a_grid_that_cannot_be_made(arguments, message, tmp_path):
    survey(30).to_csv("scattered.csv")
    result = here("predict", "model", *arguments, "--out", "p.tif")
    assert (result.exit_code, message in result.stderr, (tmp_path / "p.tif").exists()) == (1, True, False)


def test_a_grid_lacks_covariates(fitted):
    with pytest.raises(JaxfrkError, match="needs 'depth', 'soil'"):
        fitted.predict_grid()


def test_a_map_shows_the_predictions_and_the_data(plain):
    mean, sd = plot.maps(plain, size=20).axes[:2]
    expected = plain.predict_grid(20)
    assert_allclose(mean.collections[0].get_array(), expected["mean"])
    assert_allclose(sd.collections[0].get_array(), expected["sd"])
    assert sorted(mean.collections[1].get_array()) == sorted(plain.data.response)
    assert plot.convergence(plain).axes[0].get_title() == f"{plain.log_likelihood:.2f}, converged"


@pytest.mark.parametrize("kind", ["map", "basis", "variogram", "calibration", "convergence"])
def test_each_picture_is_drawn_from_the_command_line(kind):
    survey(30).to_csv("new.csv")
    assert here("plot", "model", "new.csv", "--kind", kind, "--out", "p.png").exit_code == 0
    assert np.std(matplotlib.image.imread("p.png")) > 0.05


@pytest.mark.parametrize("names", [["=1+1", "é", None], ['a "b", c', "-x", None]], ids=["plain", "quoted"])
def test_a_long_table_is_written_as_a_short_one_is(names, tmp_path, monkeypatch):
    table = pd.DataFrame({"name": names, "value": [0.1, np.nan, 1 / 3]})
    writing.write_chunks([table], tmp_path / "short.csv")
    monkeypatch.setattr(writing, "_MANY_ROWS", 1)
    writing.write_chunks([table], tmp_path / "long.csv")
    assert (tmp_path / "long.csv").read_bytes() == (tmp_path / "short.csv").read_bytes()


@pytest.mark.parametrize("name", ["maps", "residuals", "effects", "directions", "variogram", "basis", "convergence"])
def test_a_picture_draws_on_the_axes_that_it_is_given(plain, name):
    figure = Figure()
    left, right = figure.subplots(1, 2)
    options = {"cmap": "cividis"} if name in ("maps", "residuals", "basis") else {}
    assert getattr(plot, name)(plain, ax=right, **options) is figure
    assert (left.has_data(), right.has_data()) == (False, True)
    assert name not in ("maps", "basis") or right.collections[0].get_cmap().name == "cividis"
    with pytest.raises(JaxfrkError, match="`ax` takes"):
        getattr(plot, name)(plain, ax=[left] * 9)
