"""The Laplace approximation of the likelihood, and the search for the mode that it rests on."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfrk.engines.lattices.curvature import Curvature, Latent
from jaxfrk.engines.lattices.design import Design
from jaxfrk.engines.lattices.measurements import Measurements
from jaxfrk.engines.lattices.plan import Plan
from jaxfrk.linalg.krylov import conjugate_gradients, inner
from jaxfrk.linalg.sharding import while_loop
from jaxfrk.linalg.solver import AbstractFactor, log_det_and_quadratic
from jaxfrk.models.abstract import AbstractModel
from jaxfrk.models.data import Data

_MOST_STEPS = 100
_SHORTEST = 1e-12  # fraction of a step
_CLOSE = 1e-3  # a Newton decrement from which whole steps are safe, and rounding may hide their gain


class Joint(eqx.Module):
    """log p(Z, η, z), without the constants of the two priors."""

    plan: Plan
    design: Design
    measured: Measurements
    coefficients: Float[Array, " terms"]
    point_sites: int = eqx.field(static=True)

    def __init__(self, plan: Plan, model: AbstractModel, data: Data):
        self.plan, self.design = plan, Design(model.basis, plan.pattern, data.coords)
        self.measured, self.coefficients = Measurements(model, data, plan.links), model.prior.coefficients()
        self.point_sites = data.point_sites

    def __call__(self, latent: Latent) -> Float[Array, ""]:
        return self.measured(self.field(latent)) - inner(latent, self.pull(latent)) / 2

    def origin(self) -> tuple[Latent, Float[Array, " sites"]]:
        """Return the prior's mode, and φ'η there."""
        zeros = jnp.zeros_like(self.measured.scale)
        return Latent(jnp.zeros(self.plan.pattern.size, zeros.dtype), zeros), zeros

    def field(self, latent: Latent) -> Float[Array, " sites"]:
        """Return φ'η + ξ."""
        return self.design.times(latent.coefficients[:, None])[:, 0] + self.measured.scale * latent.fine

    def pull(self, latent: Latent) -> Latent:
        """Apply the prior's precision."""
        return Latent(self.plan.prior.times(self.coefficients[:, None], latent.coefficients)[:, 0], latent.fine)

    def curvature(self, field: Float[Array, " sites"], convex: Bool[Array, ""] | bool = False) -> Curvature:
        """Return the curvature, with the absolute values of the weights if it must be `convex`."""
        entries = self.measured.entries(field)
        weights = self.measured.weights(self.measured.rows(entries))
        return Curvature(self.measured, entries, jnp.where(convex, jnp.abs(weights), weights))

    def system(self, curvature: Curvature) -> Array:
        """Return the entries of the matrix to factorise."""
        return curvature.system(self.plan, self.design, self.coefficients, self.point_sites)

    def solve(
        self, field: Array, curvature: Curvature, factor: AbstractFactor, at_sites: Array, b: Latent
    ) -> tuple[Latent, Float[Array, " sites"]]:
        """Solve with the whole Hessian for one vector. It iterates if the factor is only of a part of that."""

        def approximately(at_sites: Array, b: Latent) -> tuple[Latent, Array]:
            columns = jax.tree.map(lambda x: x[:, None], (at_sites, b))
            return jax.tree.map(lambda x: x[:, 0], curvature.solve(factor, self.design, *columns))

        def hessian(step: Latent) -> Latent:
            change = jax.jvp(jax.grad(self.measured), (field,), (self.field(step),))[1]
            own = Latent(self.design.transpose_times(change[:, None])[:, 0], self.measured.scale * change)
            return jax.tree.map(jnp.subtract, self.pull(step), own)

        if self.measured.whole_hessian:
            return approximately(at_sites, b)
        b = b._replace(coefficients=b.coefficients + self.design.transpose_times(at_sites[:, None])[:, 0])
        step = conjugate_gradients(hessian, lambda b: approximately(jnp.zeros_like(field), b)[0], b)
        return step, self.design.times(step.coefficients[:, None])[:, 0]


class Mode(NamedTuple):
    """A point near the mode, the curvature there and its factor, and the Newton step that remains.

    Attributes:
        smooth: φ'η at the sites, and `smooth_step` the same for the step.
        decrement: Twice what that step would gain. NaN if the search failed.
    """

    latent: Latent
    smooth: Float[Array, " sites"]
    curvature: Curvature
    factor: AbstractFactor
    step: Latent
    smooth_step: Float[Array, " sites"]
    decrement: Float[Array, ""]

    @property
    def field(self) -> Float[Array, " sites"]:
        """φ'η + ξ."""
        return self.smooth + self.curvature.scale * self.latent.fine


class _Search(NamedTuple):
    mode: Mode
    following: tuple[Latent, Float[Array, " sites"]]
    convex: Bool[Array, ""]
    found: Bool[Array, ""]
    failed: Bool[Array, ""]
    steps: Int[Array, ""]


def find_mode(joint: Joint, start: tuple[Latent, Array], tolerance: float) -> Mode:
    """From (η, z) and its φ'η, step until the decrement is below the tolerance, or rounding stops it falling.

    Where the log-density is not concave and H has no factor, the step is taken again with convex weights.
    """

    def advance(search: _Search) -> _Search:
        (latent, smooth), scale = search.following, joint.measured.scale
        field, pull = smooth + scale * latent.fine, joint.pull(latent)
        value, slope = jax.value_and_grad(joint.measured)(field)
        curvature = joint.curvature(field, search.convex)
        factor = joint.plan.solver.factor(joint.system(curvature))
        rest = Latent(-pull.coefficients, scale * slope - pull.fine)
        step, smooth_step = joint.solve(field, curvature, factor, slope, rest)
        change, linear, square = smooth_step + scale * step.fine, inner(pull, step), inner(step, joint.pull(step))
        decrement = inner(slope, change) - linear
        valid = jnp.isfinite(value + decrement + curvature.eliminated())

        def too_long(fraction: Array) -> Array:
            gain = joint.measured(field + fraction * change) - value - fraction * (linear + fraction * square / 2)
            enough = (gain > 0.1 * fraction * decrement) | ((decrement < _CLOSE) & (gain > -1))
            return valid & ~enough & (fraction > _SHORTEST)

        fraction = while_loop(too_long, lambda fraction: fraction / 2, jnp.ones_like(value))
        stalled = (decrement < _CLOSE) & (decrement > 0.9 * search.mode.decrement) & (search.steps > 0)
        return _Search(
            Mode(latent, smooth, curvature, factor, step, smooth_step, decrement),
            jax.tree.map(
                lambda x, change: jnp.where(valid, x + fraction * change, x), search.following, (step, smooth_step)
            ),
            convex=~valid,
            found=valid & ~search.convex & ((decrement < tolerance) | stalled),
            failed=(~valid & search.convex) | (fraction <= _SHORTEST) | (search.steps >= _MOST_STEPS),
            steps=search.steps + 1,
        )

    no, zeros = jnp.zeros((), bool), jnp.zeros_like(start[1])
    blank = Mode(*start, joint.curvature(zeros), joint.plan.solver.blank(zeros.dtype), *start, zeros[0])
    search = _Search(blank, start, no, no, no, jnp.zeros((), jnp.int32))
    search = while_loop(lambda search: ~(search.found | search.failed), advance, search)
    return search.mode._replace(decrement=jnp.where(search.found, search.mode.decrement, math.nan))


def laplace_log_likelihood(plan: Plan, model: AbstractModel, data: Data) -> Float[Array, ""]:
    """Return log p(Z, û) − log|H| / 2, where the mode û moves with the inputs by the implicit function theorem."""
    joint = Joint(plan, model, data)
    fixed = jax.lax.stop_gradient(joint)
    mode = find_mode(fixed, fixed.origin(), float(jnp.finfo(joint.coefficients.dtype).eps) ** 0.6)

    def solve(_: Callable[[Latent], Latent], b: Latent) -> Latent:
        return jax.tree.map(jnp.negative, fixed.solve(mode.field, mode.curvature, mode.factor, 0 * mode.smooth, b)[0])

    def solve_tangent(hessian: Callable[[Latent], Latent], b: Latent) -> Latent:
        return jax.lax.custom_linear_solve(hessian, b, solve, symmetric=True)

    found = jax.tree.map(lambda x, step: x + step + 0 * mode.decrement, mode.latent, mode.step)
    latent = jax.lax.custom_root(jax.grad(joint), found, lambda _, latent: latent, solve_tangent)
    curvature = joint.curvature(joint.field(latent))
    system = joint.system(curvature)
    log_det = log_det_and_quadratic(plan.solver, system, jnp.zeros(plan.solver.pattern.size, system.dtype))[0]
    return joint(latent) + (plan.prior_log_det(model.prior) - log_det - curvature.eliminated()) / 2
