"""The mode of the latent variables given the data, by safeguarded Newton steps."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfrk.linalg.krylov import conjugate_gradients, inner
from jaxfrk.linalg.solver import AbstractFactor
from jaxfrk.models.curvature import Curvature, Latent
from jaxfrk.models.data import Data
from jaxfrk.models.design import Design
from jaxfrk.models.measurements import Measurements
from jaxfrk.models.model import Model
from jaxfrk.models.plan import Plan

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

    def __init__(self, plan: Plan, model: Model, data: Data):
        self.plan, self.design = plan, Design(model.basis, plan.pattern, data.coords)
        self.measured, self.coefficients = Measurements(model, data, plan.links), model.prior.coefficients()
        self.point_sites = data.point_sites

    def __call__(self, latent: Latent) -> Float[Array, ""]:
        return self.measured(self.field(latent)) - inner(latent, self.pull(latent)) / 2

    def origin(self) -> Latent:
        """Return the prior's mode."""
        return Latent(jnp.zeros(self.plan.pattern.size, self.measured.scale.dtype), jnp.zeros_like(self.measured.scale))

    def field(self, latent: Latent) -> Float[Array, " sites"]:
        """Return φ'η + ξ."""
        return self.design.times(latent.coefficients[:, None])[:, 0] + self.measured.scale * latent.fine

    def pull(self, latent: Latent) -> Latent:
        """Apply the prior's precision."""
        return Latent(self.plan.prior.times(self.coefficients[:, None], latent.coefficients)[:, 0], latent.fine)

    def to_latent(self, gradient: Float[Array, " sites"]) -> Latent:
        """Carry a gradient in the field to (η, z)."""
        return Latent(self.design.transpose_times(gradient[:, None])[:, 0], self.measured.scale * gradient)

    def curvature(self, field: Float[Array, " sites"], convex: Bool[Array, ""] | bool = False) -> Curvature:
        """Return the curvature, with the absolute values of the weights if it must be `convex`."""
        entries = self.measured.entries(field)
        weights = self.measured.derivatives(self.measured.rows(entries))[1]
        return Curvature(self.measured, entries, jnp.where(convex, jnp.abs(weights), weights))

    def system(self, curvature: Curvature) -> Array:
        """Return the entries of the matrix to factorise."""
        return curvature.system(self.plan, self.design, self.coefficients, self.point_sites)

    def solve(self, field: Float[Array, " sites"], curvature: Curvature, factor: AbstractFactor, b: Latent) -> Latent:
        """Apply the inverse of the negative Hessian. With footprints, H preconditions an iteration."""

        def precondition(b: Latent) -> Latent:
            columns = Latent(b.coefficients[:, None], b.fine[:, None])
            solved = curvature.solve(factor, self.design, jnp.zeros_like(columns.fine), columns)[0]
            return Latent(solved.coefficients[:, 0], solved.fine[:, 0])

        def hessian(step: Latent) -> Latent:
            change = jax.jvp(jax.grad(self.measured), (field,), (self.field(step),))[1]
            return jax.tree.map(jnp.subtract, self.pull(step), self.to_latent(change))

        return precondition(b) if curvature.links is None else conjugate_gradients(hessian, precondition, b)


class Mode(NamedTuple):
    """A point near the mode, the curvature there and its factor, and the Newton step that remains.

    Attributes:
        decrement: Twice what that step would gain. NaN if the search failed.
    """

    latent: Latent
    field: Float[Array, " sites"]
    curvature: Curvature
    factor: AbstractFactor
    step: Latent
    decrement: Float[Array, ""]


class _Search(NamedTuple):
    mode: Mode
    following: Latent
    convex: Bool[Array, ""]
    found: Bool[Array, ""]
    failed: Bool[Array, ""]
    steps: Int[Array, ""]


def find_mode(joint: Joint, start: Latent, tolerance: float) -> Mode:
    """Step until the decrement is below the tolerance, or rounding stops it falling.

    Where the log-density is not concave and H has no factor, the step is taken again with convex weights.
    """

    def advance(search: _Search) -> _Search:
        latent = search.following
        field, pull = joint.field(latent), joint.pull(latent)
        value, slope = jax.value_and_grad(joint.measured)(field)
        gradient = jax.tree.map(jnp.subtract, joint.to_latent(slope), pull)
        curvature = joint.curvature(field, search.convex)
        factor = joint.plan.solver.factor(joint.system(curvature))
        step = joint.solve(field, curvature, factor, gradient)
        decrement = inner(gradient, step)
        valid = jnp.isfinite(value + decrement + curvature.eliminated())

        change, linear, square = joint.field(step), inner(pull, step), inner(step, joint.pull(step))

        def too_long(fraction: Array) -> Array:
            gain = joint.measured(field + fraction * change) - value - fraction * (linear + fraction * square / 2)
            enough = (gain > 0.1 * fraction * decrement) | ((decrement < _CLOSE) & (gain > -1))
            return valid & ~enough & (fraction > _SHORTEST)

        fraction = jax.lax.while_loop(too_long, lambda fraction: fraction / 2, jnp.ones_like(value))
        stalled = (decrement < _CLOSE) & (decrement > 0.9 * search.mode.decrement) & (search.steps > 0)
        return _Search(
            Mode(latent, field, curvature, factor, step, decrement),
            jax.tree.map(lambda x, change: jnp.where(valid, x + fraction * change, x), latent, step),
            convex=~valid,
            found=valid & ~search.convex & ((decrement < tolerance) | stalled),
            failed=(~valid & search.convex) | (fraction <= _SHORTEST) | (search.steps >= _MOST_STEPS),
            steps=search.steps + 1,
        )

    no, zeros = jnp.zeros((), bool), jnp.zeros_like(start.fine)
    blank = Mode(start, zeros, joint.curvature(zeros), joint.plan.solver.blank(zeros.dtype), start, zeros[0])
    search = _Search(blank, start, no, no, no, jnp.zeros((), jnp.int32))
    search = jax.lax.while_loop(lambda search: ~(search.found | search.failed), advance, search)
    return search.mode._replace(decrement=jnp.where(search.found, search.mode.decrement, math.nan))
