"""Several variables with neighbours, against dense matrices that are written out from the definitions."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from scipy.spatial.distance import cdist

from jaxfrk import core, kernels
from jaxfrk.engines.neighbours import exact
from jaxfrk.kernels.variables import ConditionalKernel, JointKernel
from jaxfrk.linalg.static import replaced
from jaxfrk.linalg.symmetric import angles_of
from tests.engines.test_neighbours import slopes

ERRORS, NUGGETS, RANGES = np.array([0.1, 0.3, 0.05]), np.array([0.2, 0.1, 0.3]), [0.15, 0.5, 0.3]


def correlation(rng):
    return np.corrcoef(rng.normal(size=(3, 5)))


def joint_form(rng):
    """Return the kernel, and the matrix between the variables for each of `RANGES` and then for the nugget."""
    both = kernels.Matern(0.5, 1.0, RANGES[0]) + kernels.Matern(0.5, 1.0, RANGES[1])
    variances, correlations = np.r_[rng.uniform(0.5, 2, (2, 3)), [NUGGETS]], [correlation(rng) for _ in range(3)]
    angles = np.array(list(map(angles_of, correlations)))
    kernel = JointKernel.of(both, np.ones(3), angles[0], NUGGETS)
    kernel = replaced(kernel, log_variance=np.log(variances[:2]), angles=angles[:2], nugget_angles=angles[2])
    first, second, nugget = (x * np.outer(v, v) ** 0.5 for x, v in zip(correlations, variances, strict=True))
    return kernel, [first, second, np.zeros((3, 3)), nugget]


def conditional_form(rng):
    units, multiples, edges = np.array([1.0, 2.0, 0.5]), rng.normal(size=3), ((0, 2), (0, 1), (1, 2))
    own = tuple(kernels.Matern(0.5, 1.0 + k, each) for k, each in enumerate(RANGES))
    kernel, regression = (
        ConditionalKernel(np.log(NUGGETS), np.zeros(3), (0, 1, 2), own, multiples, units, edges),
        np.zeros((3, 3)),
    )
    for (child, parent), multiple in zip(edges, multiples, strict=True):
        regression[child, parent] = multiple * units[child] / units[parent]
    carry = np.linalg.inv(np.eye(3) - regression)
    return kernel, [*((1 + k) * np.outer(x, x) for k, x in enumerate(carry.T)), carry * NUGGETS @ carry.T]


def covariance(matrices, a, b):
    distance, pairs = cdist(a[:, :2], b[:, :2]), np.ix_(a[:, 2].astype(int), b[:, 2].astype(int))
    shapes = [*(np.exp(-distance / each) for each in RANGES), distance == 0]
    return sum(matrix[pairs] * shape for matrix, shape in zip(matrices, shapes, strict=True))


def problem(form, tile):
    """Ten places have two or three variables, and the others one."""
    rng = np.random.default_rng(0)
    (kernel, matrices), places = form(rng), rng.random((16, 2))
    variable = np.repeat([0, 1, 2], [12, 10, 9])
    coords = np.column_stack([places[np.r_[0:12, 0:10, 7:16]], variable])
    model = core.Vecchia(kernel, core.Noise(error=ERRORS), [0.3, -0.2, 1.0], neighbours=30, tile=tile)
    data = core.Data(coords, rng.normal(size=31), np.eye(3)[variable], source=variable, offset=rng.normal(size=31))
    return replaced(model, axes=replaced(model.axes, several_variables=True)), data, matrices


@pytest.mark.parametrize(("form", "tile", "all_sites"), [(joint_form, 4, 0), (conditional_form, 1, 1024)])
def test_both_forms_are_the_dense_model(form, tile, all_sites, monkeypatch):
    monkeypatch.setattr(exact, "ALL_SITES", all_sites)
    model, data, matrices = problem(form, tile)
    whole = covariance(matrices, data.coords, data.coords) + np.diag(ERRORS[data.source])
    x, z = data.covariates, data.response - data.offset
    assert_allclose(core.log_likelihood(model, data), stats.multivariate_normal(x @ model.beta, whole).logpdf(z))

    # The first is a measured row, and the next two are variables that their places lack.
    new = np.column_stack([np.r_[data.coords[[0, 1, 30], :2], [[0.5, 0.5], [0.5, 0.5]]], [0, 2, 0, 0, 1]])
    points = core.Points(new, np.eye(3)[new[:, 2].astype(int)], offset=np.arange(5.0))
    across, inverse = covariance(matrices, new, data.coords), linalg.inv(whole)
    uncertain, loading = linalg.inv(x.T @ inverse @ x), points.covariates - across @ inverse @ x
    mean = points.offset + (loading @ uncertain @ x.T + across) @ inverse @ z
    joint = covariance(matrices, new, new) - across @ inverse @ across.T + loading @ uncertain @ loading.T
    found = core.predict(model, data, points)
    assert_allclose(found.mean, mean, atol=1e-8)
    assert_allclose(found.variance, joint.diagonal(), atol=1e-8)


@pytest.mark.parametrize("form", [joint_form, conditional_form])
@pytest.mark.slow
def test_the_gradient_reaches_what_relates_the_variables(form):
    model, data, _ = problem(form, 4)
    name = "angles" if form is joint_form else "slopes"
    start = getattr(model.kernel, name)

    @jax.jit
    def at(x):
        return core.log_likelihood(
            replaced(model, kernel=replaced(model.kernel, **{name: x.reshape(start.shape)})), data
        )

    assert_allclose(jax.grad(at)(start.ravel()), slopes(at, start.ravel()), rtol=1e-6)
