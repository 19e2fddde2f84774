"""The pure core under JAX's transformations."""

import re

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

from jaxfrk import log_likelihood
from jaxfrk.basis.splines import Splines
from jaxfrk.engines.lattices.model import Model
from jaxfrk.inference.em import EM
from jaxfrk.inference.estimate import estimate
from jaxfrk.models.data import Data
from jaxfrk.models.noise import Noise
from jaxfrk.priors.lattice import Lattice
from tests import oracle
from tests.problems import SOLVERS, problem

pytestmark = pytest.mark.slow


@pytest.fixture(params=SOLVERS)
def solver(request):
    return request.param


def stack(trees):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def test_jit_traces_once_for_new_values_and_rebuilt_models(solver):
    chex.clear_trace_counter()
    jitted = jax.jit(chex.assert_max_traces(log_likelihood, n=1))
    for seed in range(3):
        model, data = problem("plane", solver, seed)
        assert_allclose(jitted(model, data), oracle.log_likelihood(model, data), rtol=1e-10)


def test_vmap_over_models_and_over_data_on_different_sites(solver):
    models, datas = zip(*(problem("plane", solver, seed) for seed in range(3)), strict=True)
    both = jax.vmap(log_likelihood)(stack(models), stack(datas))
    over_data = jax.vmap(log_likelihood, (None, 0))(models[0], stack(datas))
    assert_allclose(both, list(map(oracle.log_likelihood, models, datas)), rtol=1e-10)
    assert_allclose(over_data, [oracle.log_likelihood(models[0], data) for data in datas], rtol=1e-10)


def test_gradients_reach_the_basis_and_every_array_of_the_data(solver):
    inputs = problem("line, known error", solver)
    gradient = jax.jit(jax.grad(lambda inputs: log_likelihood(*inputs)))(inputs)
    rng = np.random.default_rng(0)
    for part in [
        lambda both: both[0].basis.origin,
        lambda both: both[0].basis.spacing,
        *(lambda both, name=name: getattr(both[1], name) for name in ("coords", "response", "covariates", "std")),
    ]:
        step = rng.normal(size=part(inputs).shape) * (part(inputs).mean() or 1.0)

        def moved(h, part=part, step=step):
            return oracle.log_likelihood(*eqx.tree_at(part, inputs, part(inputs) + h * step))

        assert_allclose(np.vdot(part(gradient), step), oracle.derivative(moved, 1e-7), rtol=1e-4)


def test_hessian_and_jvp(solver):
    model, data = problem("plane", solver)
    flat, rebuild = ravel_pytree((model.prior, model.noise, model.beta))

    def build(x):
        return eqx.tree_at(lambda model: (model.prior, model.noise, model.beta), model, rebuild(x))

    def exact(x):
        return oracle.log_likelihood(jax.device_get(build(x)), data)

    a, b = np.random.default_rng(0).normal(size=(2, len(flat))) / 3
    hessian = jax.jit(jax.hessian(lambda x: log_likelihood(build(x), data)))(flat)
    _, tangent = jax.jvp(lambda x: log_likelihood(build(x), data), (flat,), (a,))
    assert_allclose(hessian, hessian.T, atol=1e-9)
    assert_allclose(
        a @ hessian @ b,
        oracle.derivative(lambda s: oracle.derivative(lambda t: exact(flat + s * a + t * b))),
        rtol=1e-7,
    )
    assert_allclose(tangent, oracle.derivative(lambda h: exact(flat + h * a)), rtol=1e-8)


def test_no_batched_lapack_call_can_deadlock_the_cpu(solver):
    model, data = problem("plane", solver)
    batch = stack([model] * 3)
    for function in (jax.hessian(log_likelihood), lambda model, data: estimate(model, data, EM())):
        text = jax.jit(jax.vmap(function, (0, None))).lower(batch, data).as_text()
        operands = re.findall(r"custom_call @lapack.* : \(tensor<([\dx]+)xf64>", text)
        assert operands
        assert all(shape.count("x") == 1 for shape in operands)


def test_the_plan_follows_a_replaced_basis(solver):
    model, data = problem("plane", solver)
    basis = Splines.covering([0, 0], [1, 0.7], 0.1, padding=1)
    replaced = eqx.tree_at(lambda model: (model.basis, model.prior), model, (basis, Lattice([basis.grids[0].shape])))
    assert_allclose(log_likelihood(replaced, data), oracle.log_likelihood(replaced, data), rtol=1e-10)


def test_a_model_can_be_built_inside_a_traced_function(solver):
    _, data = problem("plane", solver)
    basis = Splines.covering([0, 0], [1, 0.7], 0.1, padding=1)

    def build(variance):
        prior = Lattice([basis.grids[0].shape], variance)
        return Model(basis, prior, Noise(error=variance / 10), [1.0, 0.0], solver=solver)

    with jax.checking_leaks():
        slope = jax.jit(jax.grad(lambda variance: log_likelihood(build(variance), data)))(2.0)
    assert_allclose(slope, oracle.derivative(lambda h: oracle.log_likelihood(build(2 + h), data)), rtol=1e-8)


@pytest.mark.parametrize("x64", [False, True])
def test_float32_inputs_give_a_float32_result(solver, x64):
    model, data = problem("volume, repeats", solver)
    narrow = jax.tree.map(lambda leaf: leaf.astype(np.float32) if leaf.dtype == float else leaf, (model, data))
    with jax.enable_x64(x64):
        value = log_likelihood(*narrow)
    assert value.dtype == np.float32
    assert_allclose(value, oracle.log_likelihood(model, data), rtol=1e-4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda model, data: Data(data.coords[:, 0], data.response), "one column per axis"),
        (lambda model, data: Data(data.coords, data.response, std=np.ones(3)), "`std` needs one row"),
        (lambda model, data: log_likelihood(model, Data(data.coords, data.response)), "0 covariates"),
        (lambda model, data: log_likelihood(model, Data(data.coords[:, :1], data.response, data.covariates)), "2 axes"),
        (lambda model, data: Model(model.basis, Lattice([(3, 3)]), model.noise), "9 coefficients"),
        (lambda model, data: Model(model.basis, model.prior, model.noise, solver="fast"), "Unknown solver"),
    ],
)
def test_mismatched_pieces_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build(*problem("plane", "dense"))
