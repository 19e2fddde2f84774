"""The formats of other programs are read as those programs mean them."""

import gzip

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose
from rasterio.control import GroundControlPoint

import jaxfrk
from jaxfrk import JaxfrkError, JaxfrkWarning, read_table
from tests.problems import survey

VALUES = np.random.default_rng(0).random((12, 3)).round(4) * [1, -1, 100]
BODY = "".join(" ".join(f"{x:.4f}" for x in row) + "\n" for row in VALUES)
COMMAS = BODY.replace(" ", ",")
UNNAMED = ["column 1", "column 2", "column 3"]
AXES = {"y": np.arange(3.0), "x": np.arange(4.0)}
CUBE = np.random.default_rng(1).random((3, 3, 4))


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("name", "content", "columns"),
    [
        (
            "t.out",
            "Simulated, run 2\n3 4 3 1\nX location\nY location\nAu    g/t\n" + BODY,
            ["X location", "Y location", "Au"],
        ),
        ("t.gslib", "\n3\nx\ny\nz\n" + BODY.replace(" ", " \t "), list("xyz")),
        ("t.dat", "cores\n3\nx\ny\nz\n" + COMMAS, list("xyz")),
        ("t.csv", "x,y,salt\nm,m,1e-3\n" + COMMAS, ["x", "y", "salt"]),
        ("t.csv", "x,y,z\n,,[mg/kg]\n" + COMMAS, list("xyz")),
        ("t.csv", "Logger 7\nx,y,z\nm,m,-\nSmp,Smp,Avg\n" + COMMAS, list("xyz")),
        ("t.txt", "# x y z\n" + BODY, list("xyz")),
        ("t.txt", "# made by a script on a wet day\n" + BODY, UNNAMED),
        ("t.csv", COMMAS, UNNAMED),
        ("t.csv", "Soil cores\n" + COMMAS, UNNAMED),
        ("t.xyz", BODY, list("xyz")),
        ("t.csv", "0,1,2\n" + COMMAS, list("012")),
        ("t.csv", "x,2019,2020\n" + COMMAS, ["x", "2019", "2020"]),
        ("t.asc", "x y z\n" + BODY, list("xyz")),
    ],
)
def test_no_row_is_lost_to_a_header_and_no_header_is_data(name, content, columns, tmp_path):
    (tmp_path / name).write_text(content)
    found = read_table(name)
    assert list(found.columns) == columns
    assert_allclose(found, VALUES)


def test_so_it_is_in_a_workbook():
    pd.DataFrame([["x", "y", "z"], ["m", "m", "°C"], *VALUES]).to_excel("units.xlsx", index=False, header=False)
    pd.DataFrame(VALUES).to_excel("bare.xlsx", index=False, header=False)
    for name in ("units.xlsx", "bare.xlsx"):
        assert_allclose(read_table(name), VALUES)


def test_a_first_row_with_a_word_among_its_numbers_is_no_row_of_units(tmp_path):
    (tmp_path / "t.csv").write_text("x,y,z\n0.5,0.25,lost\n" + COMMAS)
    assert read_table("t.csv").z.iloc[0] == "lost"


@pytest.mark.parametrize("place", [0, 5, 700])
def test_a_row_that_is_too_long_is_not_cut(place, tmp_path):
    (tmp_path / "t.csv").write_text("x,y\n" + "1,2\n" * place + "1,2,3\n" + "1,2\n" * 20)
    with pytest.raises(JaxfrkError, match=f"line {place + 2}"):
        read_table("t.csv")


@pytest.mark.parametrize(
    ("name", "corner"), [("g.asc", "corner 100"), ("g.txt", "center 105"), ("g.asc.gz", "corner 100")]
)
def test_an_ascii_grid(name, corner, tmp_path):
    content = f"NCOLS 3\nNROWS 2\nxll{corner}\nyll{corner}\ncellsize 10\nNODATA_value -1\n1 2.123456789012 -1\n4 5 6\n"
    (tmp_path / name).write_bytes(gzip.compress(content.encode()) if name.endswith("gz") else content.encode())
    (tmp_path / "g.prj").write_text(pyproj.CRS(32633).to_wkt("WKT1_ESRI"))
    found = read_table(name)
    assert_allclose(
        found, np.c_[[105, 115, 125] * 2, np.repeat([115, 105], 3), [1, 2.123456789012, np.nan, 4, 5, 6]], rtol=1e-14
    )
    assert found.attrs == {"coords": ("x", "y"), "crs": "EPSG:32633"}


@pytest.mark.parametrize("bend", [0, 40])
def test_control_points_place_a_raster_unless_they_bend_it(bend):
    def place(row, column):
        return 5e5 + 8 * column + 6 * row, 5e6 + 6 * column - 8 * row + bend * (row > 0 < column)

    points = [GroundControlPoint(r, c, *place(r, c)) for r in (0, 2) for c in (0, 3)]
    with rasterio.open("g.tif", "w", "GTiff", 3, 2, 1, "EPSG:32632", dtype="float32", gcps=points) as file:
        file.write(np.ones((1, 2, 3)))
    if bend:
        with pytest.raises(JaxfrkError, match="control points"):
            read_table("g.tif")
    else:
        assert_allclose((found := read_table("g.tif")).iloc[-1, :2], place(1.5, 2.5), rtol=1e-12)
        assert found.attrs["crs"] == "EPSG:32632"


def test_netcdf_groups_share_their_places():
    lon, lat = np.meshgrid(10 + AXES["x"], 50 + AXES["y"])
    xr.Dataset({"wavelength": ("band", [412, 443])}).to_netcdf("g.nc", group="sensor")
    xr.Dataset(
        {"longitude": (("row", "pixel"), lon, {"units": "degrees_east"}), "latitude": (("row", "pixel"), lat)}
    ).to_netcdf("g.nc", "a", group="navigation")
    xr.Dataset({"chl": (("row", "pixel"), CUBE[0])}).to_netcdf("g.nc", "a", group="geophysical")
    found = read_table("g.nc")
    assert found.attrs == {"coords": ("longitude", "latitude"), "crs": "EPSG:4326"}
    assert_allclose(found[["longitude", "chl"]].T, [lon.ravel(), CUBE[0].ravel()])
    xr.Dataset({"chl": (("row", "pixel"), CUBE[1]), "sst": (("row", "pixel"), CUBE[2])}).to_netcdf(
        "g.nc", "a", group="night"
    )
    with pytest.raises(JaxfrkError, match="groups 'geophysical', 'night'"):
        read_table("g.nc")
    for part in ("night", "night/chl", "sst"):
        assert_allclose(read_table(f"g.nc#{part}").chl, CUBE[1].ravel())


@pytest.mark.parametrize(
    ("values", "attributes", "expected"),
    [
        ([0, 1, 14], {"units": "months since 1999-12-31"}, ["1999-12-31", "2000-01-31", "2001-02-28"]),
        (
            [-0.5, 0.5, 1.5],
            {"units": "months since 1960-01", "calendar": "360"},
            ["1959-12-16", "1960-01-16", "1960-02-16"],
        ),
        ([0, 1, 4], {"units": "years since 2001-06-01 00:00:00"}, ["2001-06-01", "2002-06-01", "2005-06-01"]),
    ],
)
def test_months_and_years_step_through_the_calendar(values, attributes, expected):
    bounds = {"edges": (("time", "two"), np.add.outer(values, [0, 1]))}
    xr.Dataset(
        {"z": (("time", "y", "x"), CUBE)} | bounds, {"time": ("time", values, attributes | {"bounds": "edges"})} | AXES
    ).to_netcdf("g.nc")
    assert [str(time)[:10] for time in read_table("g.nc").time.unique()] == expected


def test_the_levels_of_a_grid_are_named_unless_the_fit_tells_them_apart():
    xr.Dataset({"z": (("plev", "y", "x"), CUBE)}, {"plev": [850.0, 700, 500]} | AXES).to_netcdf("g.nc")
    with pytest.raises(JaxfrkWarning, match="3 values of 'plev'"):
        jaxfrk.fit("z ~ 1", "g.nc")
    assert len(jaxfrk.fit("z ~ 1", "g.nc", by="plev")) == 3


def points(crs):
    table = survey()
    return gpd.GeoDataFrame(table[["z"]], geometry=gpd.points_from_xy(table.x, table.y), crs=crs)


def test_a_height_or_an_undefined_system_contradicts_no_other():
    fit = jaxfrk.fit("z ~ 1", points("EPSG:32632"))
    undefined = 'LOCAL_CS["Undefined Cartesian SRS",UNIT["metre",1]]'
    for crs in ("EPSG:32632+5773", pyproj.CRS(32632).to_3d(), undefined):
        assert_allclose(fit.predict(points(crs)), fit.predict(points(32632)))
    with pytest.raises(JaxfrkError, match="systems differ"):
        fit.predict(points("EPSG:32633+5773"))
