"""The search and the orders, against brute force, with enough points that the trees have several branches."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from jaxfrk.geometry import search
from jaxfrk.geometry.ordering import curve_order, spread_order
from jaxfrk.geometry.search import FEWEST_POINTS, Tree, first_distinct, in_turn

MANY = 4 * FEWEST_POINTS - 100


def scattered(kind, n=MANY):
    rng = np.random.default_rng(0)
    if kind == "grid":
        return np.column_stack(np.divmod(np.arange(n), 90)) / 90
    if kind == "tracks":
        return np.c_[rng.random(9)[np.arange(n) % 9], rng.random(n) * 1e-2]
    return rng.random((n, 5 if kind == "five axes" else 2)) ** 4


def assert_nearest(found, distances, allowed):
    """The distances of what was found are the least among the allowed points, and no point is found twice."""
    distances = np.pad(np.where(allowed, distances, np.inf), [(0, 0), (0, 100)], constant_values=np.inf)
    expected = np.sort(distances, axis=1)[:, : found.indices.shape[1]]
    actual = np.where(found.indices < 0, np.inf, np.take_along_axis(distances, np.asarray(found.indices), axis=1))
    assert_allclose(actual, expected, rtol=1e-3, atol=1e-7)
    assert all(len(set(row[row >= 0])) == (row >= 0).sum() for row in np.asarray(found.indices))


@pytest.mark.parametrize("kind", ["clusters", "grid", "tracks", pytest.param("five axes", marks=pytest.mark.slow)])
@pytest.mark.parametrize("n", [30, MANY])
def test_the_nearest_points_before_a_limit(kind, n):
    points, rng = scattered(kind, n), np.random.default_rng(1)
    tree = Tree.of(points, np.int32(n - 3))
    assert (tree.leaf_boxes is None) == (n == 30)
    targets = np.r_[points[-20:], rng.uniform(-0.5, 1.5, (280, points.shape[1]))]
    limit = (n ** rng.random(300)).astype(np.int32) - 1
    for count, before in (5, limit), (60, limit), (10, None):
        allowed = np.arange(n)[None] < np.minimum(n if before is None else before[:, None], n - 3)
        assert_nearest(tree.nearest(targets, count, before), cdist(targets, points), allowed)


def test_a_vast_tree_is_padded_to_less_than_a_power_of_two(monkeypatch):
    monkeypatch.setattr(search, "_VAST", 4096)
    points, limit = scattered("clusters", 4500), np.arange(4500, 0, -15, dtype=np.int32)
    tree, targets = Tree.of(points, np.int32(4500)), points[::15]
    assert tree.size == 5120
    assert_nearest(tree.nearest(targets, 10, limit), cdist(targets, points), np.arange(4500)[None] < limit[:, None])


def test_points_that_coincide_are_found_across_passes():
    points = scattered("clusters", 50).repeat(60, axis=0)
    found = Tree.of(points, np.int32(3000)).nearest(points[::60], 70).indices
    assert all(len(set(row)) == 70 for row in found)
    at_target = found // 60 == np.arange(50)[:, None]
    assert at_target[:, :58].all()  # each of the two ends of a pass may skip a point that ties exactly
    assert at_target[:, :60].mean() > 0.995


def test_the_nearest_points_to_any_member_of_a_set():
    points, rng = scattered("clusters"), np.random.default_rng(2)
    sets, limit = rng.random((40, 1, 2)) + rng.normal(0, 0.05, (40, 8, 2)), rng.integers(MANY, size=40, dtype=np.int32)
    found = Tree.of(points, np.int32(MANY)).nearest_to_sets(sets, 30, limit)
    distances = np.array([cdist(members, points).min(axis=0) for members in sets])
    assert_nearest(found, distances, np.arange(MANY)[None] < limit[:, None])


@pytest.mark.slow
def test_a_traced_search_finds_the_same():
    points = scattered("grid")

    def earlier(points):
        return Tree.of(points, np.int32(MANY)).nearest(points[::20], 30, np.arange(0, MANY, 20)).indices

    assert_array_equal(np.sort(jax.jit(earlier)(points)), np.sort(earlier(points)))


def test_lists_are_merged_in_turn_without_repeats():
    assert in_turn([np.array([[4, 2, 7]]), np.array([[2, 9, 4]])], 3).tolist() == [[4, 2, 9]]
    assert first_distinct(np.array([[3, -1, 3, 0, 0]]), 4).tolist() == [[3, 0, -1, -1]]


@pytest.mark.parametrize("kind", ["clusters", "grid"])
def test_the_order_of_sites_depends_on_neither_units_nor_rows(kind):
    points, used = scattered(kind, 400), np.arange(400) < 390
    order, ranks = map(np.asarray, spread_order(points, used))
    assert_array_equal(ranks[order], np.arange(400))
    assert used[order[:390]].all()
    shuffled = np.random.default_rng(3).permutation(400)
    assert_array_equal(shuffled[spread_order(1e3 * points[shuffled] + 5e6, used[shuffled])[0]][:390], order[:390])


def test_the_first_sites_cover_the_region_however_clustered_it_is():
    points = scattered("clusters")
    first = np.asarray(spread_order(points, np.ones(MANY, bool))[0][:256])
    assert cdist(points, points[first]).min(axis=1).max() < 2**0.5 / 16


def test_the_curve_steps_from_each_cell_to_one_beside_it():
    cells = np.column_stack(np.divmod(np.random.default_rng(4).permutation(1024), 32)).astype(float)
    steps = np.abs(np.diff(cells[np.asarray(curve_order(cells, np.int32(1024)))], axis=0)).sum(axis=1)
    assert steps.max() <= 2
    assert steps.mean() < 1.1
