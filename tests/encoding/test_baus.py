"""Cells, and the sites that stand for polygons. Nothing here fits a model."""

import re

import equinox as eqx
import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

from jaxfrk import BAUs, JaxfrkError, JaxfrkWarning, auto_basis
from jaxfrk.geometry.continuum import Continuum
from jaxfrk.geometry.manifolds import Euclidean, Sphere
from jaxfrk.geometry.polygons import areas, unwrapped

XY, EARTH = ("x", "y"), 4 * np.pi * 6371**2
_angle, _radius = np.random.default_rng(0).uniform([0, 0.7], [1.5 * np.pi, 1], (400, 2)).T
ARC = pd.DataFrame({"x": _radius * np.cos(_angle), "y": _radius * np.sin(_angle)})


def test_a_coded_coordinate_stretches_no_grid_and_no_basis():
    coded = pd.concat([ARC, pd.DataFrame({"x": [-9999.0], "y": [0.5]})], ignore_index=True)
    with pytest.warns(JaxfrkWarning, match="'x' has -9999"):
        assert BAUs.grid(coded, XY).table.equals(BAUs.grid(ARC, XY).table)
    with pytest.warns(JaxfrkWarning, match="'x' has -9999"):
        bases = [auto_basis("bisquare", table, XY, resolutions=2) for table in (coded, ARC)]
    assert eqx.tree_equal(*bases)


@pytest.mark.parametrize("shape", ["square", "hexagon"])
def test_grids_tile_their_boundary_and_hold_every_point(shape):
    covered = {}
    for boundary in ("concave", "convex", "box"):
        baus = BAUs.grid(ARC, XY, cellsize=0.05, shape=shape, boundary=boundary)
        outlines, table = baus.polygons.to_numpy(), baus.table
        assert shapely.intersects_xy(outlines[baus._cells.locate(ARC.to_numpy())], ARC.x, ARC.y).all()
        assert_allclose(shapely.get_coordinates(shapely.centroid(outlines)), table[["x", "y"]], atol=1e-12)
        assert_allclose(table.area, 0.05**2 * (1 if shape == "square" else 3**0.5 / 2))
        assert_allclose(shapely.union_all(outlines).area, table.area.sum())
        covered[boundary] = table.area.sum()
    assert covered["concave"] < 0.7 * covered["convex"] < 0.7 * covered["box"]


def test_a_grid_clipped_to_a_polygon_leaves_out_its_hole():
    ring = shapely.box(0, 0, 10, 10) - shapely.box(2, 2, 8, 8)
    assert len(BAUs.grid(boundary=ring, cellsize=1)) == 64
    assert len(BAUs.grid(boundary=geopandas.GeoDataFrame(geometry=[ring]), cellsize=(1, 2))) == 32


@pytest.mark.parametrize(("cellsize", "count"), [(60, 12), (37, 32), (21, 92), (12, 272), (4, 2432)])
def test_global_hexagons_tile_the_sphere_with_nearly_equal_areas(cellsize, count):
    baus = BAUs.grid(manifold="sphere", shape="hexagon", cellsize=cellsize)
    area = baus.table.area
    assert len(baus) == count
    assert_allclose(area.sum(), EARTH)
    assert np.sort(area)[min(12, count - 1)] > 0.85 * area.max()  # the twelve pentagons are smaller
    assert shapely.is_valid(baus.polygons).all()
    assert_allclose(areas(baus.polygons.to_numpy(), Sphere()).sum(), EARTH, rtol=1e-4)


def test_a_grid_of_degrees_has_true_areas_and_wraps():
    baus = BAUs.grid(manifold="sphere", cellsize=10)
    table = baus.table
    assert_allclose(table.area, EARTH / 36 * np.cos(np.deg2rad(table.lat)) * np.sin(np.deg2rad(5)), rtol=1e-6)
    cell = baus._cells.locate(np.array([[185.0, 3], [-175, 3], [7, 90], [7, -90]]))
    assert table.iloc[cell, :2].to_numpy().tolist() == [[-175, 5], [-175, 5], [5, 85], [5, -85]]


@pytest.mark.parametrize("west", [0, -180])
def test_a_grid_stays_small_across_the_date_line(west):
    data = pd.DataFrame({"lon": (np.array([172, 188, 172, 188]) - west) % 360 + west, "lat": [0.5, 0.5, 3.5, 3.5]})
    assert len(BAUs.grid(data, ("lon", "lat"), manifold="sphere", cellsize=1)) in (64, 68)
    lon, lat = np.meshgrid((np.arange(172.5, 188) - west) % 360 + west, [0.5, 1.5])
    own = BAUs({"lon": lon.ravel(), "lat": lat.ravel()}, ("lon", "lat"), manifold="sphere")
    assert_allclose(own.table.area, 111.2**2, rtol=1e-3)


def test_a_table_of_centres_keeps_its_index_gaps_and_columns():
    table = pd.DataFrame({"x": [0.0, 40, 120, 0], "y": [0.0, 0, 0, 20], "soil": list("abab")}, list("pqrs"))
    baus = BAUs(table, XY).assign(east=lambda cells: cells.x > 10)
    assert baus.table.to_dict("list") == table.assign(area=800.0, east=table.x > 10).to_dict("list")
    assert list(baus.polygons.index) == list("pqrs")
    assert baus._cells.locate(np.array([[19.0, 9], [21, 9], [80, 0], [140, -10]])).tolist() == [0, 1, -1, 2]


def test_a_polygon_takes_the_cells_whose_centres_it_holds_or_else_those_that_it_meets():
    cells = BAUs.grid(boundary=shapely.box(0, 0, 4, 4), cellsize=1)._cells
    cover = cells.over(shapely.box(*np.transpose([[0.2, 0.2, 2.2, 1.2], [0.9, 0.1, 1.2, 0.2], [7, 7, 8, 8]])))
    assert cover.row.tolist() == [0, 0, 1, 1]
    assert cover.coords.tolist() == [[0.5, 0.5], [1.5, 0.5]] * 2
    assert_allclose(cover.area, [1, 1, 0.01, 0.02], rtol=0.1)


@pytest.mark.parametrize("gridded", [False, True])
def test_sites_integrate_any_polygon(gridded):
    disc = shapely.Point(3, 2).buffer(1)
    sliver, parts = shapely.LineString([(0, 0), (5, 5)]).buffer(0.01), disc | shapely.box(6, 6, 7, 7)
    polygons = np.array([disc, disc - shapely.box(2.5, 2, 3.5, 2.5), parts, sliver, shapely.box(1, 1, 1.001, 1.001)])
    cover = Continuum(Euclidean(), 0.05, 0.05, np.zeros(2) if gridded else None).over(polygons)
    assert_allclose(np.bincount(cover.row, cover.area), shapely.area(polygons))
    centroids = np.column_stack([np.bincount(cover.row, cover.weights(np.zeros(5, bool)) * x) for x in cover.coords.T])
    assert_allclose(centroids, shapely.get_coordinates(shapely.centroid(polygons)), atol=0.04)


def test_polygons_cross_the_date_line_and_circle_the_pole():
    cap = shapely.Polygon([(lon, 60) for lon in range(-170, 180, 20)])
    polygons = unwrapped(np.array([shapely.box(170, 0, 190, 30), shapely.box(170, 0, -170, 30), cap]))
    assert_allclose(areas(polygons, Sphere()) / EARTH, [1 / 72, 1 / 72, (1 - 3**0.5 / 2) / 2], rtol=1e-4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: BAUs(ARC, XY), "do not lie on a regular grid"),
        (lambda: BAUs({"x": [0, 1, 1], "y": [0, 1, 1]}, XY), "overlap or repeat"),
        (lambda: BAUs({"geometry": [shapely.box(0, 0, 1, 1), shapely.box(0, 0, 3, 3)]}), "row 0 overlap"),
        (lambda: BAUs({"x": [0, 1, None], "y": [0, 1, 1]}, XY), "no place in row 2"),
        (lambda: BAUs({"x": [0, 1], "y": [0, 1], "fine_scale_weight": [1, 0]}, XY), "not positive in row 1"),
        (lambda: BAUs.grid(ARC, XY, cellsize=1e-5), "Raise `cellsize`"),
        (lambda: BAUs.grid(ARC, XY, cellsize=-1), "positive number"),
        (lambda: BAUs.grid(ARC, XY, shape="triangle"), "'square', 'hexagon'"),
        (lambda: BAUs.grid(), "needs data, a boundary or the sphere"),
    ],
)
def test_bad_cells_name_the_cause(build, message):
    with pytest.raises(JaxfrkError, match=re.escape(message)):
        build()
