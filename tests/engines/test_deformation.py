"""A warp and a varying variance and range with neighbours, against dense matrices."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

from jaxfrk import core, kernels, warping
from jaxfrk.engines.neighbours.conditioned import ByNeighbours
from jaxfrk.engines.neighbours.movement import TILE, measure_moved
from jaxfrk.kernels.varying import Varying
from jaxfrk.linalg.static import replaced
from jaxfrk.models.deformation import Deformation, Factor
from tests.engines.test_neighbours import slopes

SITES, ERROR, ORDERS = 24, 0.1, np.array([[1.0, 0], [0, 1], [2, 1]])


def problem():
    rng = np.random.default_rng(0)
    coords = rng.random((SITES, 2))
    factors = (Factor(np.zeros(3), np.zeros((0, 2, 2)), ORDERS, np.ones(3), x, ()) for x in ("variance", "range"))
    warp = warping.Composition([warping.Axial(0, 3), warping.Affine(2)])
    deformation = Deformation(warp, tuple(factors), np.zeros(2), np.ones(2))
    moved = jax.tree.map(lambda leaf: np.asarray(leaf + rng.normal(0, 0.3, leaf.shape)), deformation.parameters)
    model = core.Vecchia(kernels.Matern(1.5, 0.8, 0.3), core.Noise(error=ERROR), [0.0], neighbours=24, tile=TILE)
    model = replaced(model, kernel=Varying(model.kernel, True, 2), deformation=deformation.with_parameters(moved))
    return model, core.Data(coords, rng.normal(size=SITES), np.ones((SITES, 1)))


@jax.jit
def warped_points(warp, points):
    return jax.vmap(warp)(points)


def covariance(deformation, a, b):
    """Paciorek's Matérn, between the warped points."""
    warped = (np.asarray(warped_points(deformation.warp, x)) for x in (a, b))
    cosines = [np.cos(np.pi * x[:, None] * ORDERS).prod(axis=2) for x in (a, b)]
    sd, (first, second) = ([np.exp(x @ each.weights) for x in cosines] for each in deformation.factors)
    mean_square = np.add.outer(first**2, second**2) / 2
    h = 3**0.5 * cdist(*warped) / (0.3 * mean_square**0.5)
    return 0.8 * np.outer(*sd) * np.outer(first, second) / mean_square * (1 + h) * np.exp(-h)


def of_data(deformation, data):
    return covariance(deformation, data.coords, data.coords) + ERROR * np.eye(SITES)


def test_it_is_the_dense_model():
    model, data = problem()
    whole, new = of_data(model.deformation, data), np.random.default_rng(1).random((5, 2))
    assert_allclose(core.log_likelihood(model, data), stats.multivariate_normal(cov=whole).logpdf(data.response))
    across = covariance(model.deformation, new, data.coords)
    found = core.predict(model, data, core.Points(new, np.ones((5, 1))), universal=False)
    gain = np.linalg.solve(whole, across.T).T
    assert_allclose(found.mean, gain @ data.response, atol=1e-8)
    assert_allclose(found.variance, np.diag(covariance(model.deformation, new, new) - gain @ across.T), atol=1e-8)


@pytest.mark.slow
def test_the_steps_follow_the_gradient_and_the_information_of_the_dense_model():
    model, data = problem()
    given, (start, rebuild) = ByNeighbours(model, data), ravel_pytree(model.deformation.parameters)
    order = np.resize(np.argsort(given.sites.rank), len(given.sites.rows.points))
    moves = model.deformation.with_slopes(data.coords[order])[1]
    blocks = np.tile(given.blocks, (200, 1))  # for many probes
    found = measure_moved(
        given.covariance, given.sites.rows, data.response[order], moves, model.deformation.changes(2), blocks
    )

    def whole(x):
        return of_data(model.deformation.with_parameters(rebuild(x)), data)

    inverse, changes, own = np.linalg.inv(whole(start)), slopes(whole, np.asarray(start)), slice(-len(start), None)
    pulled, relative = inverse @ data.response, inverse @ changes
    gradient = (changes @ pulled @ pulled - np.trace(relative, axis1=1, axis2=2)) / 2
    information = np.einsum("aij,bji->ab", relative, relative) / 2
    assert_allclose(found.gradient[own] / 200, gradient, rtol=1e-5, atol=1e-7)
    assert np.linalg.norm(found.information[own, own] / 200 - information) < 0.1 * np.linalg.norm(information)
