import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import shapely
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxfrk
from benchmarks.simulations import step
from jaxfrk import JaxfrkError, JaxfrkWarning, core, plot
from jaxfrk.inference.estimate import objective_class
from jaxfrk.inference.warps import by_points
from jaxfrk.linalg.static import replaced
from jaxfrk.warping import Affine, Axial, Composition, Mobius, Radial
from tests import oracle
from tests.problems import problem, survey

pytestmark = pytest.mark.slow
STACK = Composition([Axial(0, 6), Axial(1, 6), Radial(3, twist=True), Mobius(), Affine()])
WARPS = {
    "axial": (Axial(0, 20), 1),
    "radial": (Radial(3), 2),
    "twisting": (Radial(4, twist=True), 2),
    "mobius": (Mobius(), 2),
    "affine": (Affine(3), 3),
    "stack": (STACK, 2),
    "stack in a volume": (Composition([Axial(2), Radial(2, 3), Affine(3)]), 3),
}


@pytest.mark.parametrize("name", WARPS)
def test_a_warp_starts_at_the_identity_and_never_folds(name):
    (warp, axes), rng = WARPS[name], np.random.default_rng(0)
    (zeros, rebuild), points = ravel_pytree(warp), np.r_[rng.random((200, axes)), rng.integers(2, size=(8, axes))]
    parameters = rng.normal(size=(60, len(zeros))) * np.linspace(0, 3, 60)[:, None]
    both = jax.jit(jax.vmap(lambda w: jax.vmap(lambda s: (rebuild(w)(s), jax.jacfwd(rebuild(w))(s)))(points)))
    moved, jacobians = both(parameters)
    assert_allclose(moved[0], points, atol=1e-12)
    assert np.abs(moved[-1] - points).max() > 0.1
    assert np.linalg.det(jacobians).min() > 0


def warped_problem():
    model, data = problem("plane", "sparse")
    rng = np.random.default_rng(0)
    warp = jax.tree.map(lambda leaf: 0.3 * rng.normal(size=leaf.shape), STACK)
    return replaced(model, basis=core.Warped(model.basis, warp, [0, 0], [1, 0.7])), data


def test_the_likelihood_and_its_gradient_pass_through_a_warp():
    model, data = warped_problem()
    flat, rebuild = ravel_pytree(model.basis.warp)
    direction, move = np.random.default_rng(1).normal(size=len(flat)), jax.jit(core.Warped.move_within)

    def dense(h):
        moved = move(replaced(model.basis, warp=rebuild(flat + h * direction)), data.coords)
        plain = replaced(model, basis=model.basis.basis)
        return oracle.log_likelihood(plain, dataclasses.replace(data, coords=np.asarray(moved)))

    value, gradient = jax.jit(jax.value_and_grad(jaxfrk.log_likelihood))(model, data)
    assert_allclose(value, dense(0), rtol=1e-9)
    assert_allclose(ravel_pytree(gradient.basis.warp)[0] @ direction, oracle.derivative(dense, 1e-5), rtol=1e-6)


@pytest.mark.parametrize("family", [None, core.Poisson()], ids=["gaussian", "poisson"])
def test_the_learner_has_the_gradient_in_the_sites(family):
    model, data = problem("plane", "dense")
    if family is not None:
        model = replaced(model, family=family, noise=core.Noise(fine_scale=0.1))
        data = dataclasses.replace(data, response=np.round(np.exp(data.response / 2)))
    direction = np.random.default_rng(0).normal(size=data.coords.shape)

    @jax.jit
    def at(plan, coords):
        moved = replaced(data, coords=coords)
        objective = objective_class(model)(plan, model, moved, 0.0).moved(moved)
        here, pull = objective.pulled(0 * objective.spread, objective.warm_start(None))
        return here.value, jnp.vdot(by_points(model.basis, plan, coords, pull)[0], direction)

    plan = model.planner().plan
    expected = oracle.derivative(lambda h: at(plan, data.coords + h * direction)[0], 1e-4)
    assert_allclose(at(plan, data.coords)[1], expected, rtol=2e-3)


def test_a_warp_sharpens_a_step(tmp_path):
    table, new = step(2, 150), pd.DataFrame({"x": np.linspace(-0.45, 0.45, 400)})
    plain, warped = (jaxfrk.fit("z ~ 1", table, "x", warp=warp, resolution=0.5) for warp in (None, "auto"))
    errors = [np.abs(fit.predict(new)["mean"] - (new.x.abs() < 0.2) + 0.5).mean() for fit in (plain, warped)]
    assert errors[1] < 0.6 * errors[0]
    assert warped.aic < plain.aic - 20
    assert jaxfrk.log_likelihood(warped.model, warped.data) == pytest.approx(warped.log_likelihood, rel=1e-8)
    assert "Axial" in warped.summary()
    assert "held-out CRPS" in warped.summary()
    assert plot.warp(warped).axes[1].lines

    warped.save(tmp_path / "model")
    assert_frame_equal(jaxfrk.load(tmp_path / "model").predict(new), warped.predict(new))
    with pytest.warns(JaxfrkWarning, match="does not fully reach 2 points"):
        outside = warped.predict({"x": [0.0, 0.7, -1e9]})
    assert np.isfinite(outside.to_numpy()).all()
    assert (outside.sd[1:] > 5 * outside.sd[0]).all()


def test_a_warp_that_predicts_no_better_is_left_out(tmp_path):
    table = survey().assign(z=lambda table: np.sin(5 * table.x) + table.z - table.truth)
    plain, warped = (jaxfrk.fit("z ~ 1", table, "x", warp=warp) for warp in (None, "auto"))
    assert_frame_equal(warped.predict(table), plain.predict(table))
    warped.save(tmp_path / "model")
    assert "the identity, since held-out rows favour no other" in jaxfrk.load(tmp_path / "model").summary()
    assert_allclose(*plot.warp(warped).axes[1].lines[0].get_data())


TABLE = survey()
GLOBAL = TABLE.assign(x=360 * TABLE.x - 180, y=160 * TABLE.y - 80)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (GLOBAL, {"manifold": "sphere"}, "region of the sphere"),
        (TABLE[:12], {}, "needs 20 sites"),
        (TABLE, {"warp": "deep"}, "Choose from 'auto'"),
        (TABLE, {"warp": [Radial(3, 3)]}, "has 3 axes"),
        (TABLE, {"warp": [abs]}, "layers from"),
        (TABLE, {"method": "em"}, "no M-step"),
        (TABLE, {"varying": {"variance": "depth"}, "neighbours": 0}, "one or the other"),
        (TABLE.assign(geometry=shapely.buffer(shapely.points(TABLE.x, TABLE.y), 0.03)), {}, "A warp moves points"),
    ],
)
def test_a_warp_that_cannot_work_is_refused(table, options, message):
    with pytest.raises(JaxfrkError, match=message):
        jaxfrk.fit("z ~ 1", table, ("x", "y"), **{"warp": "auto"} | options)
