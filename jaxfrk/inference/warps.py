"""Learning a warp together with the other parameters, by natural-gradient steps on the marginal likelihood.

The likelihood ripples as sites cross the cells of the basis. So every step shifts the basis at random by up to half a
cell, and the result is an average of the last steps. The prior that holds the warp to the identity has a scale for each
group of parameters, which the evidence sets as the steps go (MacKay, 1992).

The strain of the space around the sites stands in for the warp's Fisher information.
Stretching by the factor e^t around a site multiplies the variance of the field's increments there by e^(2νt). That
gives t the information 2ν² for each degree of freedom that the field has at the site.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.basis.splines import Splines
from jaxfrk.basis.warped import Warped
from jaxfrk.engines.lattices.design import Design
from jaxfrk.engines.lattices.model import Model
from jaxfrk.engines.lattices.plan import Plan
from jaxfrk.inference.ascent import newton_step
from jaxfrk.inference.checkpoints import Checkpoint
from jaxfrk.inference.estimate import objective_class
from jaxfrk.inference.loop import slope_at
from jaxfrk.inference.objective import AbstractPlannedObjective, Pull
from jaxfrk.linalg.arrays import einsum, like, matmul, namespace, product
from jaxfrk.linalg.compiling import Program, program
from jaxfrk.linalg.decompositions import inverse_cholesky
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data
from jaxfrk.warping import Composition

STEPS = 120
_STAGE, _AVERAGED = 10, 12  # steps
_RATE, _MOMENTUM, _INNER_RATE = 0.25, 0.6, 0.4
_PROBES, _FORGETTING = 192, 0.25  # of the information
_TYPICAL_STRAIN, _LARGEST_STRAIN, _LONGEST_STEP = 0.15, 0.6, 0.3
_LEAST_SCALE = 0.05
# The first scale of the prior, and its degrees of freedom. On a line, a few steep places are what a warp is for.
_ON_A_LINE, _ELSEWHERE = (1.0, 1.0), (0.2, 1e3)
INFORMATION = 6.0  # 2ν², for a smooth field; a rough one then takes shorter steps than it could
_SHEAR = 1.4  # the weight of a change of shape, beside one of size
_DRIFT = 2.0  # that of a displacement, which keeps a rotation from being free


class Learnt(NamedTuple):
    """The warped basis, and the model at the points that it moves to.

    Attributes:
        freedom: The effective number of the warp's parameters.
        cost: What they must add to the log-likelihood to raise the evidence.
    """

    basis: Warped
    model: Model
    freedom: float
    cost: float


class _State(NamedTuple):
    w: Float[Array, " k"]
    velocity: Float[Array, " k"]
    scales: Float[Array, " k"]  # squared, as are the next
    variances: Float[Array, " k"]
    information: Float[Array, "k k"]
    x: Float[Array, " others"]
    warm: Any


class _Ascent(eqx.Module):
    """`objective` has the basis that `warped` wraps, and `data` the sites before they move."""

    objective: AbstractPlannedObjective
    warped: Warped
    data: Data
    cell: Float[Array, " d"]

    def step(self, state: _State, key: Array, done: Array) -> tuple[_State, Array]:
        """Take the step after `done` others, and return the log-likelihood before it."""
        origin, rebuild = ravel_pytree(self.warped.warp)
        coords, w = jnp.asarray(self.data.coords), state.w
        for_shift, for_sites, for_strain = (
            jax.random.fold_in(key, k) for k in (done // 2, STEPS + done, 2 * STEPS + done)
        )
        shift = (1 - 2 * (done % 2)) * self.cell * (jax.random.uniform(for_shift, self.cell.shape, w.dtype) - 0.5)
        moved, backward = jax.vjp(lambda w: replaced(self.warped, warp=rebuild(origin + w)).move_within(coords), w)
        moved += shift[None]
        objective = self.objective.moved(replaced(self.data, coords=moved))
        here, pull = objective.pulled(state.x, state.warm)
        by_moved, leverage = by_points(self.warped.basis, objective.plan, moved, pull)
        chosen = jax.random.choice(for_sites, len(coords), (_PROBES,), p=leverage / leverage.sum())
        size = min(len(coords) ** (-1 / coords.shape[1]), 0.1)
        slopes = strain_slopes(rebuild, origin + w, self.warped.to_unit(coords[chosen]), size, for_strain)
        fresh = INFORMATION * leverage.sum() / _PROBES * einsum("ma,mb->ab", slopes, slopes)
        information = state.information + jnp.maximum(_FORGETTING, 1 / (done + 1)) * (fresh - state.information)
        root = inverse_cholesky(information + jnp.diag(1 / state.variances))

        rate = _RATE * jnp.minimum(1, 2.1 - 2 * done / STEPS)
        gradient = backward(by_moved)[0] - w / state.variances
        velocity = _MOMENTUM * state.velocity + rate * matmul(matmul(root, gradient), root)
        strain = matmul(slopes, velocity)
        excess = jnp.std(strain) / _TYPICAL_STRAIN, jnp.abs(strain).max() / _LARGEST_STRAIN
        velocity /= jnp.stack([*excess, jnp.abs(velocity).max() / _LONGEST_STEP, 1]).max()

        slope = slope_at(objective, state.x, here)
        inner = _INNER_RATE * newton_step(slope.curvature, slope.gradient)
        x = objective.clip(state.x + inner * _LONGEST_STEP / jnp.maximum(jnp.abs(inner).max(), _LONGEST_STEP))
        sizes, share = [leaf.size for leaf in jax.tree.leaves(self.warped.warp)], 0.2 * (done >= STEPS // 6)
        informed = 1 - jnp.sum(root**2, axis=0) / state.variances
        priors = updated_prior(w, state.scales, state.variances, informed, sizes, len(self.cell), share)
        after = _State(w + velocity, velocity, *priors, information, x, objective.warm_start(here))
        finite = jnp.isfinite(here.value + velocity.sum() + x.sum() + information.sum())
        back = state._replace(w=w - state.velocity, velocity=0 * velocity)
        after = jax.tree.map(lambda new, old: jnp.where(finite, new, old).astype(old.dtype), after, back)
        return after, here.log_likelihood


def first_prior(axes: int) -> float:
    """Return the variance that each parameter of a warp has at first."""
    return (_ON_A_LINE if axes == 1 else _ELSEWHERE)[0] ** 2


def updated_prior(
    w: Any, scales: Any, variances: Any, informed: Any, sizes: Sequence[int], axes: int, share: Any
) -> tuple[Any, Any]:
    """Move the squared scale of each leaf of a warp, and the variance of each parameter, towards the most evidence.

    Args:
        w: The parameters.
        scales: That of each one's leaf.
        variances: Each one's own, which differs from that as far as the prior has heavy tails.
        informed: The share of each one's precision that comes from the data.
        sizes: Those of the leaves.
        axes: Those of the warp.
        share: How much of the way to go.
    """
    member = np.repeat(np.eye(len(sizes), dtype=informed.dtype), sizes, axis=0)
    tail, informed = (_ON_A_LINE if axes == 1 else _ELSEWHERE)[1], namespace(informed).maximum(informed, 0)
    squares = product(w**2 * scales / variances, member)
    best_scales = product(member, (squares + _LEAST_SCALE**2) / (product(informed, member) + 0.5))
    best_variances = (tail * scales + w**2) / (tail + informed)
    return scales * (best_scales / scales) ** share, variances * (best_variances / variances) ** share


def by_points(basis: AbstractBasis, plan: Plan, points: Float[Array, "n d"], pull: Pull) -> tuple[Array, Array]:
    """Return the gradient of the log-likelihood in the sites, and the field's degrees of freedom at each."""

    def tangent(points: Array) -> tuple[Array, Array]:
        values, variance = Design(basis, plan.pattern, points).moments(pull.coefficients, pull.covariance)
        return jnp.sum(pull.along * values) - matmul(pull.weight, variance) / 2, jnp.clip(pull.weight * variance, 0, 1)

    return jax.grad(tangent, has_aux=True)(points)


def learn_warp(warped: Warped, model: Model, data: Data, key: Array, report: Callable[[int, float], None]) -> Learnt:
    """Start from a `model` that was fitted, with the basis that `warped` wraps, to point data at the moved sites."""
    inner, origin = warped.basis, ravel_pytree(warped.warp)
    sides = np.subtract(warped.upper, warped.lower)
    cell = inner.spacing if isinstance(inner, Splines) else 0 * sides + (sides.prod() / inner.size) ** (1 / len(sides))
    ascent, state = _begin(model.planner().plan, warped, model, data, cell)
    checkpoint = Checkpoint("warp", key)
    blank = state, np.zeros((0, len(state.w)), state.w.dtype), np.zeros((0, len(state.x)), state.x.dtype)
    state, *path = checkpoint.load(blank) or blank
    for done in range(len(path[0]), STEPS, _STAGE):
        state, (*visited, values) = _advance(ascent, state, key, done)
        path = [np.concatenate(both) for both in zip(path, visited, strict=True)]
        checkpoint.save((state, *path))
        report(done + _STAGE, float(values[-1]))
    w, x = (part[-_AVERAGED:].mean(axis=0) for part in path)
    deviations = np.sqrt(np.asarray(state.variances))
    values = np.maximum(np.linalg.eigvalsh(np.asarray(state.information) * np.outer(deviations, deviations)), 0)
    cost = (np.sum((w / deviations) ** 2) + np.log1p(values).sum()) / 2
    warp, model = jax.device_get((origin[1](origin[0] + w), Program(type(ascent.objective).model)(ascent.objective, x)))
    return Learnt(replaced(warped, warp=warp), model, float(np.sum(values / (1 + values))), float(cost))


@program()
def _begin(plan: Plan, warped: Warped, model: Model, data: Data, cell: Array) -> tuple[_Ascent, _State]:
    objective = objective_class(model)(
        plan, model, replaced(data, coords=warped.move_within(jnp.asarray(data.coords))), 1.0
    )
    zeros = 0 * ravel_pytree(warped.warp)[0]
    variances, x = zeros + first_prior(len(cell)), 0 * objective.spread
    state = _State(zeros, zeros, variances, variances, jnp.diag(zeros), x, objective.warm_start(None))
    return _Ascent(objective, warped, data, cell), state


@program()
def _advance(ascent: _Ascent, state: _State, key: Array, done: Array) -> tuple[_State, tuple[Array, ...]]:
    def step(state: _State, done: Array) -> tuple[_State, tuple[Array, ...]]:
        state, value = ascent.step(state, key, done)
        return state, (state.w, state.x, value)

    return jax.lax.scan(step, state, done + jnp.arange(_STAGE))


def strain_slopes(
    rebuild: Callable[[Array], Composition], w: Float[Array, " k"], points: Float[Array, "m d"], size: float, key: Array
) -> Float[Array, "m k"]:
    """Differentiate a random measure of the strain of a simplex of this size, at each point of the unit box."""
    d = points.shape[1]
    corners = like(size * (np.eye(d + 1, d, -1) - 1 / (d + 1)), points)

    def strain(w: Array, boxes: Array, point: Array, normal: Array) -> Array:
        moved = jax.vmap(rebuild(w), (0, None))(jnp.clip(point, size / 2, 1 - size)[None] + corners, boxes)
        edges = moved[1:] - moved[:1]
        fixed = jax.lax.stop_gradient(edges)
        root = inverse_cholesky(matmul(fixed, fixed.T))
        gradient = einsum("ia,ji,jk,kb->ab", fixed, root, root, edges)  # the identity, and its derivative the strain
        direction = normal[0] / jnp.linalg.norm(normal[0])
        size_change, along = jnp.trace(gradient) / d, matmul(direction, matmul(gradient, direction))
        return size_change + _SHEAR * (along - size_change) + _DRIFT * matmul(normal[1], moved.mean(axis=0))

    def boxes(w: Array) -> Array:
        return rebuild(w).boxes(points[0])

    normals = jax.random.normal(key, (len(points), 2, d), w.dtype)
    direct, by_boxes = jax.vmap(jax.grad(strain, (0, 1)), (None, None, 0, 0))(w, boxes(w), points, normals)
    return direct + einsum("mlcd,lcdk->mk", by_boxes, jax.jacrev(boxes)(w))
