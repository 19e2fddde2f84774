"""Every basis and prior through the likelihood, its gradient and both methods."""

import equinox as eqx
import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import stats

from jaxfrk import core
from jaxfrk.geometry.sites import neighbour_graph
from tests import oracle
from tests.catalogue import ENTRIES, GRID, RING, SCATTER

pytestmark = pytest.mark.slow


def sites(name, n, rng):
    if name.startswith("sphere"):
        anywhere = np.column_stack([rng.uniform(-180, 360, n - 3), np.degrees(np.arcsin(rng.uniform(-1, 1, n - 3)))])
        return np.r_[anywhere, [[0, 90], [77, -90], [180, 0]]]
    return rng.random((n, 2)) * [360, 15] + [0, 75] if name.startswith("polar") else rng.random((n, 2))


@pytest.mark.parametrize("name", ENTRIES)
def test_every_basis_and_prior(name):
    entry, rng = ENTRIES[name], np.random.default_rng(0)
    coords = sites(name, 150, rng)
    matrix, solver = entry.matrix(coords), "sparse" if entry.basis.compact and entry.prior.sparse else "dense"
    model = core.Model(entry.basis, entry.prior, core.Noise(error=0.2), [1.0], solver=solver)

    def density(model):
        covariance = matrix @ entry.covariance(model.prior) @ matrix.T + np.exp(model.noise.log_error) * np.eye(150)
        return stats.multivariate_normal(np.full(150, model.beta[0]), covariance)

    flat, rebuild = ravel_pytree((model.prior, model.noise))
    step = 0.3 * rng.normal(size=len(flat))

    def moved(h):
        return eqx.tree_at(lambda model: (model.prior, model.noise), model, jax.device_get(rebuild(flat + h * step)))

    data = core.Data(coords, density(moved(1)).rvs(random_state=0), np.ones((150, 1)))
    value, gradient = jax.jit(jax.value_and_grad(core.log_likelihood))(model, data)
    assert_allclose(value, density(model).logpdf(data.response), rtol=1e-8)
    slope = oracle.derivative(lambda h: density(moved(h)).logpdf(data.response))
    assert_allclose(ravel_pytree((gradient.prior, gradient.noise))[0] @ step, slope, rtol=1e-7)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))

    by_mle, by_em = (jax.device_get(core.estimate(model, data, method)) for method in (core.MLE(), core.EM()))
    for found in (by_mle, by_em):
        assert found.status == core.Status.CONVERGED
        assert found.log_likelihood > value
        assert_allclose(found.log_likelihood, density(found.model).logpdf(data.response), rtol=1e-8)
    if not isinstance(entry.prior, core.Unstructured):  # whose EM has no penalty
        assert_allclose(by_em.log_likelihood, by_mle.log_likelihood, atol=0.3)


@pytest.mark.parametrize("name", ENTRIES)
def test_rows_ascend_lie_in_the_pattern_and_have_finite_slopes(name):
    entry = ENTRIES[name]
    basis, coords = entry.basis, sites(name, 2000, np.random.default_rng(1))
    if basis.centres() is not None and name.startswith(("bisquare", "tents", "thin", "sphere")):
        coords = np.r_[coords, basis.centres()]

    def evaluate(point):
        return *basis(point), jax.grad(lambda point: (basis(point)[1] ** 3).sum())(point), basis.shortfall(point)

    index, value, slope, shortfall = jax.jit(jax.vmap(evaluate))(coords)
    matrix, pattern = np.zeros((len(coords), basis.size)), basis.pattern()
    np.add.at(matrix, (np.arange(len(coords))[:, None], index), value)
    assert_allclose(matrix, entry.matrix(coords), atol=1e-7)
    assert index.shape[1] == basis.width
    assert np.all(np.diff(index) >= 0)
    assert np.isfinite(slope).all()
    assert_allclose(shortfall.coverage, 1)
    overlap = np.triu(np.abs(matrix.T) @ np.abs(matrix))
    overlap[pattern.rows, pattern.columns] = 0
    assert overlap.max() < 1e-12


@pytest.mark.parametrize("name", ["bisquare, CAR", "tents, Matérn", "wavelets", "predictive process"])
def test_far_away_the_whole_variance_is_missing(name):
    shortfall = jax.jit(ENTRIES[name].basis.shortfall.__func__)(ENTRIES[name].basis, np.array([40.0, -7.0]))
    assert_allclose(shortfall.variance, 1)
    assert shortfall.coverage == 0


@pytest.mark.parametrize("name", ["bisquare, CAR", "Wendland with splines, SAR with lattice", "sphere: tents, Matérn"])
def test_approximate_variances_are_close(name):
    prior = ENTRIES[name].prior
    exact = np.split(ENTRIES[name].covariance(prior).diagonal(), np.cumsum(prior.sizes[:-1]))
    assert_allclose(prior.variance(), list(map(np.mean, exact)), rtol=0.3)


def test_a_compact_basis_with_a_sparse_prior_gets_the_sparse_solver():
    centres = np.indices((40, 40)).reshape(2, -1).T
    graph, mesh = neighbour_graph(centres, core.Euclidean()), core.Mesh.delaunay(centres)
    bisquares = core.Radial("bisquare", centres, 1.5)
    expected = [
        (bisquares, core.SAR(graph), "sparse"),
        (core.Tents(mesh), core.Matern(mesh), "sparse"),
        (core.Concatenated([bisquares, core.Radial("gaussian", GRID, 9)]), core.Independent([1636]), "sparse"),
        (core.Radial("gaussian", centres, 1), core.CAR(graph), "dense"),
        (bisquares, core.BlockExponential([centres], 1.0, 1.0), "dense"),
    ]
    assert [core.Model(basis, prior, core.Noise()).solver for basis, prior, _ in expected] == [e[2] for e in expected]


def test_a_predictive_process_on_the_sites_is_exact_kriging():
    rng = np.random.default_rng(0)
    new, response = rng.uniform(-0.5, 1.5, (30, 2)), rng.normal(size=len(SCATTER))
    model = core.Model(core.PredictiveProcess("matern32", SCATTER, 0.2), core.Independent([114], 2.0), core.Noise())
    found = core.predict(model, core.Data(SCATTER, response), core.Points(new))
    cross = 2 * oracle.matern(SCATTER, new, 1.5, 0.2)
    weights = np.linalg.solve(2 * oracle.matern(SCATTER, SCATTER, 1.5, 0.2) + np.eye(114), cross)
    assert_allclose(found.mean, response @ weights, atol=1e-8)
    assert_allclose(found.variance, 2 - np.sum(weights * cross, axis=0), atol=1e-8)


def test_moran_functions_are_the_leading_eigenvectors():
    trend = np.column_stack([np.ones(36), GRID[:, 0]])
    table, projector = core.Moran(GRID, 5, trend, RING).table.array, np.eye(36) - trend @ np.linalg.pinv(trend)
    operator = projector @ RING @ projector
    assert_allclose(operator @ table, table * np.linalg.eigvalsh(operator)[:-6:-1], atol=1e-9)
    assert_allclose(table.T @ table, np.eye(5) * 36 / 5, atol=1e-9)


def test_all_eofs_give_the_covariance_of_the_maps():
    maps = np.random.default_rng(0).normal(size=(8, 36))
    table, covariance = core.EOF(GRID, maps, 7).table.array, np.cov(maps.T)
    assert_allclose(table @ table.T, covariance / covariance.diagonal().mean(), atol=1e-12)


def test_pruning_keeps_the_functions_near_the_data():
    kept = core.Radial("bisquare", GRID, 0.3).pruned([[0.0, 0.0]]).centres()
    assert_allclose(kept, [[0, 0], [0, 0.2], [0.2, 0], [0.2, 0.2]])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: core.Radial("square", GRID, 1), "Unknown shape"),
        (lambda: core.Radial("bisquare", GRID, 0), "positive scales"),
        (lambda: core.Concatenated([ENTRIES["sphere: bisquare"].basis, ENTRIES["wavelets"].basis]), "one manifold"),
        (lambda: core.Mesh.delaunay(np.r_[GRID, GRID[:1]]), "repeated"),
        (lambda: core.Mesh.delaunay(GRID[:6]), "one line"),
        (lambda: core.Mesh.delaunay(SCATTER, core.Sphere()), "one hemisphere"),
        (lambda: core.CAR(np.triu(RING)), "symmetric"),
        (lambda: core.Custom(lambda point: point, 5)(np.zeros(2)), "5 values"),
        (lambda: core.PredictiveProcess("thin_plate", GRID, 1.0), "no correlation function"),
    ],
)
def test_impossible_pieces_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
