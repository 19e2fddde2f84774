import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxfrk.basis.splines import Splines
from jaxfrk.engines.lattices.design import Design
from tests import oracle


def random_basis(seed):
    rng = np.random.default_rng(seed)
    d = seed % 3 + 1
    lower, extent = rng.normal(size=d), rng.uniform(0.5, 2, d)
    strides = np.cumprod([1, *rng.integers(2, 5, rng.integers(3))])
    basis = Splines.covering(lower, lower + extent, rng.uniform(0.04, 0.08, d) * d**2, strides, rng.integers(1, 3))
    if seed % 2:
        basis = basis.pruned(lower + extent * rng.random((6, d)), 1)
    anywhere = lower + extent * rng.uniform(-1, 2, (150, d))
    on_knots = basis.origin + basis.spacing * rng.integers(-6, 12, (50, d))
    return basis, np.concatenate([anywhere, lower + extent * rng.random((100, d)), on_knots])


@pytest.mark.parametrize("seed", range(6))
def test_pairs_are_the_b_splines(seed):
    basis, points = random_basis(seed)
    index, value = jax.jit(jax.vmap(basis))(points)
    assert index.shape == value.shape == (len(points), len(basis.grids) * 3 ** points.shape[1])
    matrix = np.zeros((len(points), basis.size))
    np.add.at(matrix, (np.arange(len(points))[:, None], index), value)
    assert_allclose(matrix, oracle.basis_matrix(basis, points), atol=1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_the_pattern_is_exactly_the_overlapping_pairs_in_order(seed):
    basis, _ = random_basis(seed)
    lower, upper = basis.supports()
    rows, columns = np.triu(((lower[:, None] < upper[None]) & (lower[None] < upper[:, None])).all(axis=2)).nonzero()
    assert_array_equal(basis.pattern().rows, rows)
    assert_array_equal(basis.pattern().columns, columns)


@pytest.mark.parametrize(("seed", "copies"), [(1, 1), (2, 1), (4, 17)])
def test_products_agree_with_the_matrix_in_one_chunk_and_in_several(seed, copies):
    basis, points = random_basis(seed)
    rng = np.random.default_rng(seed)
    points = np.tile(points, (copies, 1))[1:]
    pattern, matrix = basis.pattern(), oracle.basis_matrix(basis, points)
    weight, columns = rng.random(len(points)), rng.normal(size=(len(points), 2))
    coefficients, symmetric = rng.normal(size=(basis.size, 2)), rng.normal(size=(basis.size, basis.size))
    symmetric += symmetric.T
    design = Design(basis, pattern, points)

    gram, cross = jax.jit(Design.gram)(design, weight, columns)
    product, quadratic = jax.jit(Design.moments)(design, coefficients, symmetric[pattern.rows, pattern.columns])

    assert_allclose(gram, ((matrix.T * weight) @ matrix)[pattern.rows, pattern.columns], atol=1e-10)
    assert_allclose(cross, (matrix.T * weight) @ columns, atol=1e-10)
    assert_allclose(product, matrix @ coefficients, atol=1e-10)
    assert_allclose(quadratic, np.sum(matrix @ symmetric * matrix, axis=1), atol=1e-10)


def test_values_are_differentiable_in_the_coordinates():
    basis, points = random_basis(1)
    points, coefficients = points[:250], np.random.default_rng(0).normal(size=basis.size)

    def field(point):
        index, value = basis(point)
        return jax.numpy.asarray(coefficients)[index] @ value

    gradient = jax.jit(jax.vmap(jax.grad(field)))(points)
    for axis, step in enumerate(np.eye(2)):
        expected = oracle.derivative(lambda h, s=step: oracle.basis_matrix(basis, points + h * s) @ coefficients, 1e-7)
        assert_allclose(gradient[:, axis], expected, atol=1e-6)
    assert np.abs(gradient).max() > 1


def test_a_pruned_lattice_reports_the_variance_of_what_it_dropped():
    basis = Splines.covering([0, 0], [1, 1], 0.1, (1, 3)).pruned([[0.2, 0.2], [0.3, 0.8]], 1)
    points = np.random.default_rng(0).random((200, 2))
    whole, kept = (np.sum(oracle.basis_matrix(basis, points, prune) ** 2, axis=1) for prune in (False, True))
    shortfall = jax.vmap(basis.shortfall)(points)
    assert_allclose(shortfall.variance, np.column_stack([whole - kept, np.zeros(200)]), atol=1e-12)
    assert_allclose(shortfall.coverage, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"spacing": 0}, "positive"), ({"strides": (4, 1)}, "finest first"), ({"spacing": 1e-6}, "Widen")],
)
def test_impossible_lattices_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Splines.covering([0, 0], [1, 1], **{"spacing": 0.1} | options)
