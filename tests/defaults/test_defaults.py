"""The default model: its size, and its accuracy and calibration on simulated fields."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxfrk
from jaxfrk.defaults.lattices import choose_sizing
from jaxfrk.defaults.memory import factor_entries
from jaxfrk.geometry.sites import label_sites, typical_spacing
from jaxfrk.linalg.sparse import SparseSolver
from jaxfrk.results.scores import scores
from tests import oracle


def clustered(rng, n, d=2, sd=0.015):
    return rng.choice(rng.random((8, d)), n) + rng.normal(0, sd, (n, d))


def compare_with_truth(sites, n, smoothness, scale, replicates, metric=1.0):
    """Mean scores of the default, and of kriging with the true parameters."""
    rng = np.random.default_rng(0)
    covariance = oracle.matern(sites * metric, sites * metric, smoothness, scale) + 0.3**2 * np.eye(len(sites))
    weights = np.linalg.solve(covariance[:n, :n], covariance[:n, n:])
    sd = np.sqrt(covariance.diagonal()[n:] - np.sum(weights * covariance[:n, n:], axis=0))
    table = pd.DataFrame(sites).add_prefix("s")
    ours, exact = [], []
    for z in rng.normal(size=(replicates, len(sites))) @ np.linalg.cholesky(covariance).T:
        found = jaxfrk.fit("z ~ 1", table.assign(z=z)[:n], table.columns).predict(table[n:], "observation")
        ours.append(scores(z[n:], found["mean"], found.sd))
        exact.append(scores(z[n:], z[:n] @ weights, sd))
    return pd.DataFrame(ours).mean(), pd.DataFrame(exact).mean()


@pytest.mark.parametrize(("smoothness", "scale"), [(0.5, 0.05), (0.5, 0.3), (1.5, 0.05), (1.5, 0.3)])
@pytest.mark.parametrize("design", ["uniform", "clustered"])
@pytest.mark.slow
def test_close_to_exact_kriging_and_calibrated(design, smoothness, scale):
    rng = np.random.default_rng(1)
    sites = rng.random((800, 2)) if design == "uniform" else clustered(rng, 800)
    ours, exact = compare_with_truth(sites, 300, smoothness, scale, replicates=5 if design == "uniform" else 3)
    assert ours["CRPS"] < 1.03 * exact["CRPS"]
    assert 0.925 < ours["coverage"] < 0.97


@pytest.mark.parametrize(
    ("extent", "metric"),
    [([1], 4.0), ([1, 1, 1], 0.5), ([1, 0], 4.0), ([1, 1e-3], 4.0), ([1, 1, 1e-3], np.array([1, 1, 300]))],
    ids=["line", "volume", "transect", "thin strip", "layers in other units"],
)
@pytest.mark.slow
def test_other_shapes_of_domain(extent, metric):
    sites = np.random.default_rng(2).random((700, len(extent))) * extent
    ours, exact = compare_with_truth(sites, 300, 1.5, 0.2, replicates=3, metric=metric)
    assert ours["CRPS"] < 1.05 * exact["CRPS"]
    assert 0.92 < ours["coverage"] < 0.98


@pytest.mark.parametrize("smoothness", [0.5, 1.5])
def test_intervals_for_the_mean_cover_the_field(smoothness):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.random((800, 2)), columns=["x", "y"])
    root = np.linalg.cholesky(oracle.matern(table.to_numpy(), table.to_numpy(), smoothness, 0.2) + 1e-9 * np.eye(800))
    covered = []
    for field in rng.normal(size=(8, 800)) @ root.T:
        found = jaxfrk.fit("z ~ 1", table.assign(z=field + rng.normal(0, 0.2, 800))[:300], ("x", "y")).predict(table)
        covered.append((found.lower < field) & (field < found.upper))
    assert 0.91 < np.mean(covered, axis=0)[300:].mean() < 0.985
    assert np.mean(covered, axis=0)[:300].mean() > 0.91  # at the sites of the data


def test_fifty_rows():
    ours, exact = compare_with_truth(np.random.default_rng(3).random((300, 2)), 50, 1.5, 0.3, replicates=20)
    assert ours["CRPS"] < 1.1 * exact["CRPS"]
    assert 0.9 < ours["coverage"] < 0.98


def test_data_without_noise_is_interpolated():
    table = pd.DataFrame(np.random.default_rng(1).random((800, 2)), columns=["x", "y"])
    table["z"] = np.sin(4 * table.x) * np.cos(3 * table.y)
    found = jaxfrk.fit("z ~ 1", table[:300], ("x", "y")).predict(table)
    assert scores(table.z[300:], found["mean"][300:], found.sd[300:])["RMSE"] < 0.01
    assert (found.sd > 0).all()  # at the sites too, where the variance nearly cancels


def test_the_basis_grows_with_the_data_up_to_a_budget():
    rng = np.random.default_rng(0)
    sizes = [choose_sizing(rng.random((n, 2))).basis().size for n in (50, 1000, 10_000, 1_000_000)]
    assert sizes == sorted(sizes)
    assert sizes[0] < 1000 < sizes[1]
    assert 100_000 < sizes[-1] < 200_000


def test_clusters_get_fine_cells_at_little_cost():
    sites = clustered(np.random.default_rng(0), 2000, sd=0.005)
    basis = choose_sizing(sites).basis()
    assert basis.spacing[0] < typical_spacing(sites)
    assert basis.size < math.prod(basis.grids[0].shape) / 20


def test_resolution_divides_the_cells():
    sizing = choose_sizing(np.random.default_rng(0).random((1000, 2)))
    for resolution in (0.5, 2):
        assert_allclose(sizing.scaled(resolution).basis().spacing, sizing.basis().spacing / resolution)


@pytest.mark.parametrize(("d", "n"), [(1, 5000), (2, 8000), (3, 2000)])
def test_the_estimate_of_memory_bounds_the_plan(d, n):
    basis = choose_sizing(np.random.default_rng(0).random((n, d))).basis()
    entries = sum(
        math.prod(level.panel_shape) for level in SparseSolver(basis.pattern(), *basis.supports()).layout.levels
    )
    assert entries < factor_entries(basis.size, d) < 3 * entries


def test_sites_are_numbered_by_first_appearance():
    first, site = label_sites(np.array([[2.0, 1], [0, 0], [2, 1], [2, 0], [-0.0, 0]]))
    assert (first.tolist(), site.tolist()) == ([0, 1, 3], [0, 1, 0, 2, 1])


def test_crps_is_the_integral_that_defines_it():
    grid = np.linspace(-20, 20, 400_001)
    integral = np.trapezoid((stats.norm(0.5, 2).cdf(grid) - (grid >= 1.3)) ** 2, grid)
    assert_allclose(scores([1.3], [0.5], [2.0])["CRPS"], integral, rtol=1e-4)
