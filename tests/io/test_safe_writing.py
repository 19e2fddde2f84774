"""Writing loses nothing that was there, and gives each format what its standard asks."""

import contextlib
import gzip
import json
import os
import resource
import sqlite3

import geopandas as gpd
import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose

from jaxfrk import JaxfrkError, read_table
from jaxfrk.files import check_output, replacing
from jaxfrk.io.writing import write_chunks

CELLS = pd.DataFrame(np.mgrid[0:40.0, 0:30.0].reshape(2, -1).T * 50 + [155_000, 463_000], columns=["x", "y"])
CELLS = CELLS.assign(mean=np.random.default_rng(0).random(1200), sd=0.5)
WELLS = gpd.GeoDataFrame({"depth": [3.0, 4.0]}, geometry=shapely.points([[1, 2], [3, 4]]), crs=28992)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(path, table=CELLS, coords=("x", "y"), layers=(), crs="EPSG:28992"):
    write_chunks([table], path, coords, layers, crs)


def test_a_geopackage_gains_a_layer_and_replaces_only_that():
    WELLS.to_file("site.gpkg", layer="wells")
    with rasterio.open(
        "site.gpkg",
        "w",
        "GPKG",
        4,
        4,
        1,
        "EPSG:28992",
        rasterio.Affine(2, 0, 0, 0, -2, 8),
        "uint8",
        APPEND_SUBDATASET="YES",
        RASTER_TABLE="photo",
    ) as photo:
        photo.write(np.full((1, 4, 4), 7, "uint8"))
    for name in ("site.gpkg", "site.gpkg#Later", "site.gpkg#later"):
        write(name, CELLS[: len(name) + name.count("l")])
    assert {name: len(read_table(f"site.gpkg#{name}")) for name in gpd.list_layers("site.gpkg").name} == {
        "wells": 2,
        "site": 9,
        "Later": 16,
    }
    with rasterio.open("GPKG:site.gpkg:photo") as photo:
        assert photo.read(1).min() == 7
    check_output("site.gpkg#later", "site.gpkg#wells")
    with pytest.raises(JaxfrkError, match="overwrite the input"):
        check_output("site.gpkg#Wells", "site.gpkg#wells")


def test_a_layer_that_shares_the_name_of_its_project_is_not_taken_for_a_result():
    for name in ("site", "roads"):
        WELLS.to_file("site.gpkg", layer=name)
    with pytest.raises(JaxfrkError, match="holds other data"):
        write("site.gpkg")
    assert len(read_table("site.gpkg#site")) == 2


def test_a_geopackage_that_another_program_holds_open_is_left_alone():
    WELLS.to_file("site.gpkg", layer="wells")
    with contextlib.closing(sqlite3.connect("site.gpkg")) as gis:
        gis.executescript("pragma journal_mode = wal; update gpkg_contents set description = 'edited'")
        with pytest.raises(JaxfrkError, match="has it open"):
            write("site.gpkg")
    write("site.gpkg")
    assert set(gpd.list_layers("site.gpkg").name) == {"wells", "site"}


def test_a_workbook_keeps_its_sheets():
    write("book.xlsx#maps", CELLS[:3])
    write("book.xlsx#maps", CELLS[:4])
    (book := openpyxl.load_workbook("book.xlsx")).create_sheet("budget")
    book.save("book.xlsx")
    with pytest.raises(JaxfrkError, match="'maps', 'budget' would be lost"):
        write("book.xlsx")
    assert len(read_table("book.xlsx#maps")) == 4


def test_a_raster_loses_the_sidecars_of_its_predecessor(tmp_path):
    for name in ("map.tif.ovr", "map.tif.aux.xml", "map.tif.msk", "map.qml", "map.aux"):
        (tmp_path / name).write_text("old")
    write("map.tif")
    assert sorted(os.listdir()) == ["map.aux", "map.qml", "map.tif"]  # the first is not a raster's


@pytest.mark.parametrize("share", [0.3, 0.995])
@pytest.mark.parametrize("ending", ["csv.gz", "parquet", "geoparquet", "gpkg", "geojson", "nc", "tif"])
def test_a_full_disk_leaves_the_old_file(ending, share, tmp_path):
    write(path := tmp_path / f"map.{ending}")
    size, limits = path.stat().st_size, resource.getrlimit(resource.RLIMIT_FSIZE)
    path.write_text("old")
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * size), limits[1]))
    try:
        with pytest.raises(JaxfrkError, match="Cannot write"):
            write(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (path.read_text(), os.listdir()) == ("old", [path.name])


def test_a_replaced_file_keeps_its_permissions_and_its_link(tmp_path):
    (tmp_path / "real.csv").touch(0o640)
    os.symlink("real.csv", "link.csv")
    with replacing("link.csv") as temporary:
        assert temporary.parent.stat().st_mode & 0o077 == 0
        temporary.write_text("new")
    assert (os.path.islink("link.csv"), os.stat("real.csv").st_mode & 0o777) == (True, 0o640)
    assert (tmp_path / "real.csv").read_text() == "new"


@pytest.mark.parametrize("name", ["m.grd", "m.tif.gz", "m.h5", "m.zarr", "m.shp.zip", "m.nc#group", "m.gpkg#"])
def test_an_ending_that_cannot_be_written_is_refused(name):
    with pytest.raises(JaxfrkError, match="Cannot write"):
        write(name)
    assert not os.listdir()


@pytest.mark.parametrize(("name", "first"), [("m.txt", "x,y"), ("m", "x,y"), ("m.TSV.gz", "x\ty")])
def test_text_is_written_under_the_names_of_text(name, first):
    write(name)
    with (gzip.open if name.endswith("gz") else open)(name, "rt") as file:
        assert file.read(3) == first


def test_odd_text_stays_in_its_cell():
    table = pd.DataFrame({"a\rb": ["one\rtwo", None, 'say "\n"'], "z": [1.0, np.nan, 3.0]})
    write("t.csv", table, ())
    pd.testing.assert_frame_equal(pd.read_csv("t.csv"), table, check_dtype=False)
    for text in ("bell\a", "x" * 40_000):
        with pytest.raises(JaxfrkError, match="in column 'name'"):
            write("t.xlsx", pd.DataFrame({"name": [text]}), ())
    write("t.xlsx", pd.DataFrame({"day": np.array(["1650-03-01"], "datetime64[s]"), "z": 1}), ())
    assert read_table("t.xlsx").day.item() == "1650-03-01"


def test_geojson_follows_its_standard(tmp_path):
    clockwise = shapely.box(170, 10, 190, 20, ccw=False)
    write(
        "m.geojson",
        pd.DataFrame({"geometry": [clockwise, shapely.Point(200.123456789012, 5)], "mean": 1.0}),
        crs="EPSG:4326",
    )
    written = json.loads((tmp_path / "m.geojson").read_text())
    area, point = (shapely.geometry.shape(each["geometry"]) for each in written["features"])
    assert "crs" not in written
    assert (area.area, area.bounds[::2], [part.exterior.is_ccw for part in area.geoms]) == (
        200,
        (-180, 180),
        [True] * 2,
    )
    assert_allclose(point.x, -159.876543210988, rtol=1e-13)
    write("m.geojson")
    assert_allclose(read_table("m.geojson").geometry.iloc[0].coords[0], [5.3872, 52.1552], atol=1e-3)


def test_netcdf_follows_its_conventions():
    days = np.array(["1450-01-01", "1450-07-01T06"], "datetime64[ms]")
    table = pd.concat(
        [CELLS[:62].assign(day=day, run=run, **{"z/m": z}) for day in days for run in (1, 2) for z in (0.0, 5)]
    )
    write("m.nc", table, ("x", "y", "z/m"), ("run", "day"), "EPSG:7415")
    with netCDF4.Dataset("m.nc") as file:
        assert {each.dtype.name for each in file.variables.values()} == {"int32", "float64"}
        assert not [name for name in file.dimensions if "_FillValue" in file[name].ncattrs()]
        assert (file["z_m"].long_name, file["x"].standard_name, file["day"].axis) == (
            "z/m",
            "projection_x_coordinate",
            "T",
        )
        assert "Amersfoort" in file[file["sd"].grid_mapping].crs_wkt
        assert str(netCDF4.num2date(file["day"][1], file["day"].units, file["day"].calendar)) == "1450-07-01 06:00:00"
    with xr.open_dataset("m.nc", decode_times=False) as written:
        assert written["mean"].count() == len(table)
