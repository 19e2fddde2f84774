"""Grids are read by the CF conventions, and maps are written where they belong."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import jaxfrk
from jaxfrk import JaxfrkError, JaxfrkWarning
from jaxfrk.cli.app import app
from tests.problems import survey

UTM = pyproj.CRS("EPSG:32632")
AXES = {"y": np.arange(3.0), "x": np.arange(4.0)}
WITHIN = shapely.Point(0.5, 0.5).buffer(0.3)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def plain():
    return jaxfrk.fit("z ~ 1", survey(), ("x", "y"))


def run(line):
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output


@pytest.mark.parametrize(
    ("dtype", "attributes", "gap", "scale"),
    [
        ("f4", {}, 9.96921e36, 1),
        ("i2", {"scale_factor": 0.5}, -32767, 0.5),
        ("i4", {}, -2147483647, 1),
        ("f8", {"valid_min": 0.0}, -1, 1),
        ("f4", {"valid_max": np.float32(11)}, 12, 1),
        ("i2", {"scale_factor": 0.01, "valid_range": np.array([0, 11], "i2")}, 500, 0.01),
        ("i2", {"scale_factor": 100.0, "valid_range": np.array([0.0, 1100.0])}, 20, 100),
    ],
)
def test_gaps_are_missing(dtype, attributes, gap, scale):
    values = np.where(np.arange(12) == 5, gap, np.arange(12)).astype(dtype).reshape(3, 4)
    xr.DataArray(values, AXES, name="z", attrs=attributes).to_netcdf("g.nc", encoding={"z": {"_FillValue": None}})
    assert_allclose(jaxfrk.read_table("g.nc").z, np.where(np.arange(12) == 5, np.nan, np.arange(12) * scale), 1e-6)


@pytest.mark.parametrize("metres", [1, 1000])
def test_a_projected_grid_keeps_its_place(metres):
    x, y = 500_000 + 2000 * np.arange(12.0), 5_400_000 + 2000 * np.arange(10.0)
    lon, lat = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform(*np.meshgrid(x, y))
    units, values = {"units": "m" if metres == 1 else "km"}, np.random.default_rng(0).normal(lon * 20, 0.2)
    coords = {"x": ("x", x / metres, units), "y": ("y", y / metres, units), "crs": ((), 0, UTM.to_cf())}
    coords |= {
        "lon": (("y", "x"), lon, {"units": "degrees_east"}),
        "lat": (("y", "x"), lat, {"units": "degrees_north"}),
    }
    xr.Dataset({"z": (("y", "x"), values, {"grid_mapping": "crs"})}, coords).to_netcdf("g.nc")
    run("fit g.nc --formula z~1 --out model")
    run("predict model g.nc --out map.tif")
    with rasterio.open("map.tif") as written:
        corner = pyproj.Transformer.from_crs(written.crs, 4326, always_xy=True).transform(*written.xy(9, 0))
        assert_allclose(corner, [lon[0, 0], lat[0, 0]], atol=1e-7)
        assert np.abs(written.read(1)[::-1] - 20 * lon).max() < 0.5


@pytest.mark.parametrize(("calendar", "day", "step"), [("noleap", "2004-03-01", 3), ("360_day", "2004-02-30", 4)])
@pytest.mark.slow
def test_a_calendar_counts_its_own_days(calendar, day, step):
    times = xr.date_range("2004-02-26", periods=6, calendar=calendar, use_cftime=True)
    values = np.random.default_rng(0).normal(np.arange(6)[:, None, None] ** 2, 0.1, (6, 3, 4))
    xr.DataArray(values, {"time": times} | AXES, name="z").to_netcdf("g.nc")
    run("fit g.nc --formula z~1 --time time --resolution 0.3 --out model")
    assert "regular, with steps of 1 days" in jaxfrk.load("model").summary()
    run(f"predict model --grid 4 --at {day} --out map.nc")
    with xr.open_dataset("map.nc") as written:
        assert written.time.item() == times[step]
        assert_allclose(written["mean"], step**2, atol=0.5)


def test_latitude_first_gives_the_same_map():
    table = survey().assign(lon=lambda table: 20 + 2 * table.x, lat=lambda table: 60 + table.y)
    options = {"spacing": 0.1, "bounds": (20, 60, 22, 61), "crs": "EPSG:4326"}
    usual, turned = (jaxfrk.fit("z ~ 1", table, x).predict_grid(**options) for x in (("lon", "lat"), ("lat", "lon")))
    assert turned["mean"].dims == usual["mean"].dims == ("lat", "lon")
    assert_allclose(turned["mean"], usual["mean"], atol=0.02)


def test_degrees_that_cannot_be_are_refused():
    fit = jaxfrk.fit("z ~ 1", survey().assign(x=lambda t: 40 + t.x, y=lambda t: t.y - 120), ("x", "y"))
    with pytest.raises(JaxfrkError, match=r"no latitude.*longitude first"):
        fit.predict_grid(5, crs="EPSG:4326")


def test_geoparquet_opens_in_a_gis(plain):
    plain.save("model")
    run("predict model --grid 4 --crs EPSG:28992 --out map.geoparquet")
    written = gpd.read_parquet("map.geoparquet")
    assert written.crs == "EPSG:28992"
    assert_allclose(written["mean"], plain.predict(written.get_coordinates())["mean"])


def test_one_band_stands_for_the_one_covariate():
    fit, depth = jaxfrk.fit("z ~ depth", survey(), ("x", "y")), np.linspace(1, 4, 20).reshape(4, 5)
    with rasterio.open(
        "dem.tif", "w", "GTiff", 5, 4, 1, None, rasterio.Affine(0.2, 0, 0, 0, -0.25, 1), "float64"
    ) as file:
        file.write(depth, 1)
    cells = jaxfrk.read_table("dem.tif")
    assert_allclose(fit.predict("dem.tif"), fit.predict(cells.rename(columns={"value": "depth"})))
    xr.DataArray(depth, {"y": np.linspace(0, 1, 4), "x": np.linspace(0, 1, 5)}, name="slope").to_netcdf("slope.nc")
    with pytest.warns(JaxfrkWarning, match="'slope', is taken"):
        fit.predict("slope.nc")


def test_cells_outside_a_polygon_are_missing(plain):
    cut, whole = (plain.predict_grid(spacing=0.05, bounds=each)["mean"] for each in (WITHIN, WITHIN.bounds))
    assert_allclose(cut, whole.where(np.hypot(whole.y - 0.5, whole.x - 0.5) < 0.3))
    plain.save("model")
    gpd.GeoSeries([WITHIN], crs=28992).to_crs(3857).to_file("basin.gpkg")
    run("predict model --grid 12 --bounds basin.gpkg --crs EPSG:28992 --out map.csv")
    assert pd.read_csv("map.csv")["mean"].count() == cut.count()
    with pytest.raises(JaxfrkError, match="no polygon"):
        plain.predict_grid(bounds=shapely.Point(0, 0))
