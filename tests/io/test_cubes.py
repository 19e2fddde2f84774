import pickle

import geopandas
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from typer.testing import CliRunner

import jaxfrk
from jaxfrk import JaxfrkError, JaxfrkWarning
from jaxfrk.cli.app import app
from jaxfrk.io.systems import system
from tests.problems import survey

FORMULA, NEW = "z ~ depth + soil", survey(12, seed=1)


def truth(cube):
    return 280 + np.sin(cube.x / 250) + cube.y / 1000


@pytest.fixture(scope="module")
def cube():
    """North up, with x before y, a latitude that is no axis, and a variable on a larger grid."""
    found = xr.Dataset(coords={"x": 100.0 * np.arange(12), "y": 100.0 * np.arange(10)[::-1]})
    found["sst"] = (truth(found) + np.random.default_rng(0).normal(0, 0.05, (12, 10))).assign_attrs(units="K")
    found["salt"] = found.sst.expand_dims(level=[1, 2])
    found.x.attrs["units"] = "m"
    return found.assign_coords(row=("y", np.arange(10)), mapping=((), 0, system("EPSG:28992").to_cf()))


@pytest.fixture(scope="module")
def of_cube(cube):
    with pytest.warns(JaxfrkWarning, match="4 of 120 rows"):
        return jaxfrk.fit("sst ~ 1", cube.where((abs(cube.x - 450) > 60) | (abs(cube.y - 450) > 60)))


def run(*arguments):
    done = CliRunner().invoke(app, list(map(str, arguments)))
    assert done.exit_code == 0, done.output
    return done.output


def test_predictions_keep_the_coordinates_their_order_the_units_and_the_system(cube, of_cube):
    found = of_cube.predict(cube, exceed=281)
    assert found["mean"].dims == ("x", "y")
    xr.testing.assert_identical(found.coords.to_dataset(), cube.sst.coords.to_dataset())
    assert [found[name].attrs["units"] for name in ("mean", "sd", "above_281")] == ["K", "K", "1"]
    assert found["mean"].encoding["grid_mapping"] == "mapping"
    assert abs(found["mean"] - truth(cube)).max() < 0.12
    assert found["mean"].sel(x=300, y=800) == pytest.approx(of_cube.predict({"x": [300], "y": [800]})["mean"].item())


def test_draws_are_an_array_on_the_same_grid(cube, of_cube):
    draws = of_cube.simulate(cube.sst.T, 3, seed=1)
    assert (draws.dims, draws.name, draws.attrs["units"]) == (("draw", "y", "x"), "sst", "K")
    rows = cube.sst.to_dataframe().reset_index()
    assert_allclose(draws.transpose("x", "y", "draw").to_numpy().reshape(-1, 3), of_cube.simulate(rows, 3, seed=1))


def test_a_bare_grid_gets_the_unit_and_the_system_of_the_fit(of_cube, tmp_path):
    of_cube.save(tmp_path / "model")
    loaded = jaxfrk.load(tmp_path / "model")
    for found in loaded.predict(xr.Dataset(coords={"y": [5.0, 1.0], "x": [1.0, 2.0, 3.0]})), loaded.predict_grid(3):
        assert found["mean"].attrs["units"] == "K"
        assert "Amersfoort" in found.crs.attrs["crs_wkt"]


def test_a_fill_value_that_was_not_decoded_is_a_gap(cube, of_cube):
    packed = (100 * (cube.sst - 280)).round().where(cube.x > 0, -9).astype("i2")
    packed.attrs = {"_FillValue": -9, "scale_factor": 0.01, "add_offset": 280.0}
    with pytest.warns(JaxfrkWarning, match="leave out 10 rows"):
        assert of_cube.score(packed).RMSE < 0.1


def test_axes_that_cannot_be_told_apart_are_refused(cube):
    plain = cube.sst.drop_vars(["row", "mapping"]).rename(x="a", y="b")
    with pytest.raises(JaxfrkError, match=r"'a', 'b', cannot be told apart.*coords="):
        jaxfrk.fit("sst ~ 1", plain)
    assert jaxfrk.fit("sst ~ 1", plain, ("a", "b")).predict(plain)["mean"].dims == ("a", "b")


def test_files_of_predictions_and_draws_keep_the_grid(cube, of_cube, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    of_cube.save("model")
    cube[["sst"]].to_netcdf("in.nc")
    run("predict", "model", "in.nc", "--out", "map.nc")
    xr.testing.assert_allclose(xr.load_dataset("map.nc")["mean"].variable, of_cube.predict(cube)["mean"].variable)
    assert jaxfrk.read_table("map.nc").attrs["crs"] == "EPSG:28992"
    for name in ("draws.nc", "draws.tif", "draws.csv"):
        run("simulate", "model", "in.nc", "--draws", 3, "--out", name)
    draws = xr.load_dataset("draws.nc").sst
    assert (draws.dims, draws.attrs["units"]) == (("draw", "x", "y"), "K")
    assert_array_equal(draws.y, cube.y)
    with rasterio.open("draws.tif") as raster:
        assert (raster.units, raster.crs.to_epsg()) == (("K",) * 3, 28992)
        assert_allclose(raster.read(), draws.transpose("draw", "y", "x"))
    assert_allclose(pd.read_csv("draws.csv").draw_2, draws[2].to_numpy().ravel())


@pytest.mark.parametrize("convert", [polars.from_pandas, lambda x: polars.from_pandas(x).lazy(), pyarrow.table])
def test_polars_and_arrow_tables_are_read(fitted, convert):
    assert_frame_equal(jaxfrk.fit(FORMULA, convert(survey()), ("x", "y")).predict(convert(NEW)), fitted.predict(NEW))


@pytest.fixture
def located():
    return geopandas.GeoDataFrame(NEW, geometry=shapely.points(NEW[["x", "y"]]), crs=28992).set_axis(
        list("abcdefghijkl")
    )


def test_a_geodataframe_comes_back_as_one(fitted, located, tmp_path):
    found = fitted.predict(located)
    assert isinstance(found, geopandas.GeoDataFrame)
    assert (found.crs, found.to_crs(4326).crs.to_epsg()) == (located.crs, 4326)
    for each in found, pickle.loads(pickle.dumps(found)), found[found["mean"] > 6].sort_values("sd").assign(twice=2):
        assert each.geometry.geom_equals(located.geometry[each.index]).all()
    found.to_file(tmp_path / "map.gpkg")
    assert_allclose(geopandas.read_file(tmp_path / "map.gpkg")["mean"], found["mean"])
    assert len(found[["mean", "geometry"]].sjoin(located)) == len(fitted.simulate(located, 2).geometry) == 12
    found.index = found.index[::-1]
    with pytest.raises(AttributeError):
        _ = found.geometry


def test_its_columns_are_still_just_the_numbers(fitted, located):
    found, plain = fitted.predict(located), fitted.predict(NEW).set_axis(located.index)
    assert located.join(found).shape == (12, located.shape[1] + 4)
    assert pd.concat([located, found], axis=1).geometry.equals(located.geometry)
    for operation in np.exp, lambda x: x - 1, lambda x: x.clip(lower=1), lambda x: x.describe(), lambda x: x.iloc[:2]:
        assert_frame_equal(pd.DataFrame(operation(found)), operation(plain))
    for operation in (
        lambda x: pd.concat([x, x]),
        lambda x: x.astype("f4"),
        lambda x: x.apply(np.sum, axis=1).to_frame(),
    ):
        assert_frame_equal(pd.DataFrame(operation(found)), operation(plain))
    assert geopandas.GeoDataFrame(found, geometry=located.geometry).crs == located.assign(**found).crs == located.crs
    assert len(located.merge(found, left_index=True, right_index=True).to_crs(4326)) == 12
    assert (found.to_json(orient="split"), repr(found)) == (plain.to_json(orient="split"), repr(plain))
    assert fitted.simulate(located, 5).mean(axis=1).shape == (12,)
