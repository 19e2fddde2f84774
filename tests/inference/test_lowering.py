"""Every path lowers for accelerators, at full precision and without a call to the host. None is run on one."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer.util import potential_energy

from jaxfrk import core, warping
from jaxfrk.inference.sampling.posteriors import ByPrior, Marginal
from jaxfrk.linalg.static import replaced
from tests.engines.test_kalman import dynamic
from tests.engines.test_laplace import case
from tests.engines.test_neighbours import problem as with_neighbours
from tests.engines.test_propagation import problem as with_family
from tests.problems import FUSED, problem


def basis(model, data):
    return jax.vmap(model.basis)(data.coords), jax.vmap(model.basis.shortfall)(data.coords)


def prediction(model, data):
    points = core.Points(data.coords[:4], data.covariates[:4])
    regions = core.Regions(points, np.array([0, 0, 1, 1]), np.ones(4), 2)
    draws = core.simulate(model, data, points, jax.random.key(0), 2)
    return core.predict(model, data, points), core.predict(model, data, regions), draws


def batch(model, data):
    return jax.vmap(core.estimate, (None, 0))(model, jax.tree.map(lambda x: jnp.stack([x, x]), data.padded(100)))


def potential(kind, model, data):
    target = kind(model.planner(data).plan, model, data, core.estimate(model, data), {}, jnp.eye(2))
    sites = handlers.trace(handlers.seed(handlers.substitute(target, {"trend": jnp.zeros(2)}), 0)).get_trace()
    free = {name: x["value"] for name, x in sites.items() if x["type"] == "sample" and not x["is_observed"]}
    return jax.value_and_grad(functools.partial(potential_energy, target, (), {}))(free)


def warped():
    model, data = problem("plane", "sparse")
    layers = [warping.Axial(0, 4), warping.Radial(2), warping.Mobius(), warping.Affine()]
    return replaced(model, basis=core.Warped(model.basis, layers, [0, 0], [1, 0.7])), data


gradient, plane = jax.value_and_grad(core.log_likelihood), functools.partial(problem, "plane", "sparse")
PATHS = {
    "basis": (basis, functools.partial(problem, "pruned", "dense")),
    "likelihood, dense": (gradient, functools.partial(problem, "volume, repeats", "dense")),
    "likelihood, sparse": (gradient, functools.partial(problem, FUSED, "sparse")),
    "EM": (lambda *both: core.estimate(*both, core.EM()), functools.partial(problem, FUSED, "dense")),
    "a batch of MLE fits": (batch, plane),
    "through a fit": (jax.grad(lambda *both: core.estimate(*both).values[0], 1), plane),
    "Laplace": (lambda *both: (core.estimate(*both), gradient(*both)), lambda: case("poisson, footprints")),
    "NUTS, Gaussian": (functools.partial(potential, Marginal), functools.partial(problem, "plane", "dense")),
    "NUTS, latent": (functools.partial(potential, ByPrior), lambda: case("negative binomial")),
    "warp": (gradient, warped),
    "neighbours": (lambda *both: (core.estimate(*both), gradient(*both)), lambda: with_neighbours("globe and time", 5)),
    "neighbours, prediction": (prediction, lambda: with_neighbours("plane, repeats, basis", 5)),
    "propagation": (lambda *both: (core.estimate(*both), gradient(*both)), lambda: with_family(core.Poisson(), 100)),
    "Kalman": (core.estimate, lambda: dynamic("advection")),
    "prediction": (prediction, functools.partial(problem, FUSED, "sparse")),
}


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.slow
def test_it_lowers_for_cuda_and_tpu(path):
    function, inputs = PATHS[path]
    leaves, structure = jax.tree.flatten(inputs())
    flat = jax.jit(lambda leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves))))
    for platform in ("cuda", "tpu"):
        text = jax.export.export(flat, platforms=[platform])(leaves).mlir_module()
        assert not re.search(r"custom_call @\w*(callback|lapack)|stablehlo\.(send|recv|infeed|outfeed)", text)
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert products or path == "basis"
        assert all("HIGHEST" in product for product in products)


@pytest.mark.parametrize("cells", [(200, 3), (1500,)])
def test_long_lattices_need_no_complex_numbers(cells):
    basis = core.Splines.covering(np.zeros(len(cells)), cells, 1, padding=0)
    model = core.Model(basis, core.Lattice([basis.grids[0].shape]), core.Noise(error=0.1))
    data = core.Data(np.ones((5, len(cells))), np.ones(5))
    fit = jax.jit(lambda response: core.estimate(model, replaced(data, response=response)).values)
    assert "complex<" not in jax.export.export(fit, platforms=["tpu"])(data.response).mlir_module()
