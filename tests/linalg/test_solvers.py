import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfrk.basis.splines import Splines
from jaxfrk.linalg.dense import DenseSolver
from jaxfrk.linalg.pattern import Pattern
from jaxfrk.linalg.sparse import SparseSolver


def random_system(seed):
    """Boxes of mixed sizes in 1 to 4 dimensions, coupled where they overlap and at a few distant pairs."""
    rng = np.random.default_rng(seed)
    r, d = rng.integers(40, 200), seed % 4 + 1
    centre = rng.random((r, d)) ** rng.choice([1, 3])
    centre[: r // 4] += 10 * (seed % 2)  # a separate island
    radius = 0.4 * r ** (-1 / d) * rng.choice([1, 1, 1, 4], (r, 1))
    coupled = (np.abs(centre[:, None] - centre[None]) < radius[:, None] + radius[None]).all(axis=2)
    coupled[tuple(rng.integers(r, size=(2, seed % 3 * 3)))] = True
    matrix = np.triu(coupled | coupled.T, 1) * rng.normal(size=(r, r))
    matrix += matrix.T
    matrix += np.diag(np.abs(matrix).sum(axis=1) * rng.uniform(1, 1.1, r) + 0.01)
    return Pattern(*np.triu(matrix).nonzero(), r), centre - radius, centre + radius, matrix


@jax.jit
def everything(solver, entries, b):
    factor = solver.factor(entries)
    root = factor.backward(np.eye(factor.width))
    return factor.log_det(), factor.solve(b), factor.forward(b), factor.inverse_entries(), root


@pytest.mark.parametrize(("seed", "merge"), [(0, None), *((seed, seed % 3 + 1) for seed in range(8))])
def test_a_factor_agrees_with_numpy(seed, merge):
    pattern, lower, upper, matrix = random_system(seed)
    solver = DenseSolver(pattern) if merge is None else SparseSolver(pattern, lower, upper, leaf_size=6, merge=merge)
    assert merge is None or len(solver.layout.levels) > 1
    b, inverse = np.random.default_rng(seed).normal(size=(len(matrix), 3)), np.linalg.inv(matrix)

    log_det, solved, whitened, entries, root = everything(solver, matrix[pattern.rows, pattern.columns], b)

    assert_allclose(log_det, np.linalg.slogdet(matrix)[1], rtol=1e-12)
    assert_allclose(solved, inverse @ b, atol=1e-10)
    assert_allclose(whitened.T @ whitened, b.T @ inverse @ b, atol=1e-9)
    assert_allclose(entries, inverse[pattern.rows, pattern.columns], atol=1e-11)
    assert_allclose(root @ root.T, inverse, atol=1e-11)  # so samples have the right covariance


@pytest.mark.parametrize("seed", [1, 2])
def test_a_quasi_definite_matrix(seed):
    pattern, lower, upper, matrix = random_system(seed)
    matrix[-25:, -25:] *= -1
    solver = SparseSolver(pattern, lower, upper, leaf_size=6, negative=25)
    b, inverse = np.random.default_rng(seed).normal(size=(len(matrix), 3)), np.linalg.inv(matrix)
    log_det, solved, _, entries, _ = everything(solver, matrix[pattern.rows, pattern.columns], b)
    assert_allclose(log_det, np.linalg.slogdet(matrix)[1], rtol=1e-12)
    assert_allclose(solved, inverse @ b, atol=1e-10)
    assert_allclose(entries, inverse[pattern.rows, pattern.columns], atol=1e-11)


@pytest.mark.parametrize("sparse", [False, True])
def test_an_indefinite_matrix_gives_nan(sparse):
    pattern, lower, upper, matrix = random_system(0)
    solver = SparseSolver(pattern, lower, upper, leaf_size=6, merge=1) if sparse else DenseSolver(pattern)
    matrix[7, 7] = -1
    assert np.isnan(everything(solver, matrix[pattern.rows, pattern.columns], np.ones((len(matrix), 3)))[0])


def test_dissection_finds_thin_separators():
    basis = Splines.covering([0, 0], [1, 1], 1 / 100, padding=0)
    levels = SparseSolver(basis.pattern(), *basis.supports(), merge=1).layout.levels
    assert levels[-1].panel_shape == (1, 2 * 102, 2 * 102)  # two rows of functions
    assert sum(np.prod(level.panel_shape) for level in levels) < basis.size**2 / 40


def test_a_clash_of_colours_is_refused():
    with pytest.raises(ValueError, match="share a colour"):
        Pattern(np.array([0, 0, 1]), np.array([0, 1, 1]), 2, np.array([0, 0]))
