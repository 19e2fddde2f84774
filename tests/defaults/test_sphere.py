import re

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxfrk
from jaxfrk import JaxfrkError, JaxfrkWarning
from jaxfrk.geometry.manifolds import Sphere
from jaxfrk.results.scores import scores

COORDS = "lon", "lat"


def globe(n, seed, west=-180, east=180, south=-1.0):
    rng = np.random.default_rng(seed)
    lon, lat = np.deg2rad(rng.uniform(west, east, n)), np.arcsin(rng.uniform(south, 1, n))
    truth = np.sin(4 * np.cos(lat) * np.sin(lon)) + np.cos(3 * np.cos(lat) * np.cos(lon) + 2 * np.sin(lat))
    return pd.DataFrame({"lon": np.rad2deg(lon), "lat": np.rad2deg(lat), "z": truth + rng.normal(0, 0.2, n)})


@pytest.fixture(scope="module", params=["auto", pytest.param(0, marks=pytest.mark.slow)])
def world(request):
    return jaxfrk.fit("z ~ 1", globe(500, 0), COORDS, manifold="sphere", std=0.2, neighbours=request.param)


def test_great_circle_distances():
    a = np.array([[0.0, 0], [179.5, 0], [10, 90], [30, 20]])
    b = np.array([[0.0, 90], [-179.5, 0], [99, 90], [210, -20]])
    assert_allclose(Sphere(1.0).distance(a, b), np.deg2rad([90, 1, 0, 180]), atol=1e-12)


@pytest.mark.slow
def test_the_global_default_is_sparse_accurate_and_calibrated(world):
    held_out = globe(500, 1)
    predicted = world.predict(held_out, "observation")
    found = scores(held_out.z, predicted["mean"], predicted["sd"])
    assert world.model.correlated or world.model.solver == "sparse"
    assert found["RMSE"] < 0.28
    assert 0.92 < found["coverage"] < 0.98


@pytest.mark.slow
def test_there_is_no_seam_at_the_date_line_or_the_poles(world):
    lat = np.linspace(-89, 89, 50)
    east, west = (world.predict({"lon": lon, "lat": lat}) for lon in (179.999, -179.999))
    assert_frame_equal(east, west, atol=1e-3)
    for pole in (89.999, -89.999):
        assert np.ptp(world.predict({"lon": np.arange(0, 360, 30), "lat": pole}).to_numpy(), axis=0).max() < 1e-3


def test_longitudes_from_zero_and_a_geographic_geometry_give_the_same_fit(world, tmp_path):
    table, new = globe(500, 0), globe(50, 1)
    options = {"std": 0.2, "neighbours": "auto" if world.model.correlated else 0}
    shifted = jaxfrk.fit("z ~ 1", table.assign(lon=table.lon % 360), COORDS, manifold="sphere", **options)
    assert_frame_equal(shifted.predict(new.assign(lon=new.lon % 360)), world.predict(new), rtol=1e-6)
    shapes = geopandas.GeoDataFrame(table[["z"]], geometry=shapely.points(table[list(COORDS)]), crs=4326)
    jaxfrk.fit("z ~ 1", shapes, **options).save(tmp_path / "model")
    assert_frame_equal(jaxfrk.load(tmp_path / "model").predict(new), world.predict(new), rtol=1e-6)


def test_regions_are_weighted_by_true_area(world):
    boxes = [shapely.box(150, 20, 210, 85), shapely.box(150, 20, -150, 85)]
    sine = np.interp(np.arange(60) + 0.5, [0, 60], np.sin(np.deg2rad([20, 85])))
    lon, lat = np.meshgrid(np.arange(150.5, 210), np.rad2deg(np.arcsin(sine)))
    expected = world.predict({"lon": lon.ravel(), "lat": lat.ravel()})["mean"].mean()
    assert_allclose(world.predict({"geometry": boxes})["mean"], expected, atol=0.01)


@pytest.mark.parametrize(("neighbours", "sign"), [(0, "projected"), ("auto", "24 neighbours")])
@pytest.mark.slow
def test_a_polar_region_gets_a_local_map(neighbours, sign):
    table, held_out = globe(200, 0, south=0.7), globe(300, 1, south=0.7)
    fitted = jaxfrk.fit("z ~ 1", table, COORDS, manifold="sphere", neighbours=neighbours)
    assert sign in fitted.summary()
    assert " km" in fitted.summary()
    assert not fitted.parameters.index.str.contains("axis 3").any()
    assert np.std(fitted.predict(held_out)["mean"] - held_out.z) < 0.26


def test_global_degrees_in_the_plane_warn():
    with pytest.raises(JaxfrkWarning, match="manifold='sphere'"):
        jaxfrk.fit("z ~ 1", globe(100, 0), COORDS)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": globe(9, 0).assign(lat=[0, 1, 2, 3, 90.5, 5, 6, 7, 8])}, "'lat' is beyond ±90 in row 4"),
        ({"coords": ("lat", "lon")}, "the longitude comes first"),
        ({"coords": "lon"}, "2 coordinates"),
        ({"basis": "wavelets"}, "needs a flat region"),
    ],
)
def test_fit_names_the_cause(arguments, message):
    with pytest.raises(JaxfrkError, match=re.escape(message)):
        jaxfrk.fit(**{"formula": "z ~ 1", "data": globe(100, 0), "coords": COORDS, "manifold": "sphere"} | arguments)
