"""The objective for data that are not Gaussian: the Laplace approximation, from one search for the mode."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxfrk.engines.lattices.curvature import Curvature, Latent
from jaxfrk.engines.lattices.laplace import Joint, Mode, find_mode, laplace_log_likelihood
from jaxfrk.engines.lattices.measurements import Measurements
from jaxfrk.engines.lattices.model import Model
from jaxfrk.engines.lattices.plan import FactoredPrior, Plan
from jaxfrk.engines.lattices.working import refine
from jaxfrk.inference.objective import AbstractPlannedObjective, Evaluation, Pull, adjustment, marks
from jaxfrk.linalg.arrays import einsum, matmul
from jaxfrk.linalg.decompositions import eigh, inverse_cholesky
from jaxfrk.linalg.krylov import inner
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data
from jaxfrk.models.trend_prior import BETA_SPREAD

_TOLERANCE = 1e-4  # of the search; the step that remains is accounted for to first order


class LaplaceObjective(AbstractPlannedObjective):
    """x also holds the family's parameters, and then β in units in which its covariates are orthonormal."""

    plan: Plan
    start: Model
    data: Data
    units: Float[Array, "p p"]
    spread: Float[Array, " k"]
    penalty: Float[Array, ""]

    def __init__(self, plan: Plan, start: Model, data: Data, penalty: Float[Array, ""] | float):
        self.plan, self.start, self.data = plan, start, data
        measured = Measurements(start, data, plan.links)
        self.units = inverse_cholesky(measured.trend_metric()).T
        spreads = start.prior.spread(), start.noise.spread(), measured.family.spread()
        self.spread = jnp.append(ravel_pytree(spreads)[0], jnp.full(len(start.beta), BETA_SPREAD)).astype(
            self.units.dtype
        )
        self.penalty = jnp.asarray(penalty, self.units.dtype)

    @property
    def rows(self) -> Array | int:
        return self.data.count

    def model(self, x: Float[Array, " k"]) -> Model:
        origin, rebuild = ravel_pytree((self.start.prior, self.start.noise, self.start.family))
        prior, noise, family = rebuild(origin + x[: len(origin)])
        beta = self.start.beta + matmul(self.units, x[len(origin) :])
        return replaced(self.start, prior=prior, noise=noise.given(prior), family=family, beta=beta)

    def cost(self, x: Float[Array, " k"]) -> Float[Array, ""]:
        return super().cost(x) - self.penalty * adjustment(self.start.prior, x)

    def probed(self) -> np.ndarray:
        """Return the variances, the ranges and the family's own, where the average information is least right."""
        start, chosen = self.start, dict.fromkeys(["log_variance", "log_precision", "log_range"], 1)
        return np.flatnonzero(np.r_[marks(start.prior, chosen), marks((start.noise, start.family), {}, 1)])

    def sway(self, information: Float[Array, "k k"]) -> Float[Array, "p p"]:
        first = len(information) - len(self.units)
        whole, own = inverse_cholesky(information)[:, first:], inverse_cholesky(information[first:, first:])
        return matmul(matmul(self.units, matmul(whole.T, whole) - matmul(own.T, own)), self.units.T)

    def concluded(self, x: Float[Array, " k"], best: Evaluation) -> tuple[Model, Any, Array | bool]:
        return self.model(x), *refine(self.plan, self.model(x), self.data, self.field(x, best))

    def warm_start(self, best: Evaluation | None) -> tuple[Latent, Array]:
        return Joint(self.plan, self.start, self.data).origin() if best is None else best.posterior

    def field(self, x: Float[Array, " k"], here: Evaluation) -> Float[Array, " sites"]:
        """Return φ'η + ξ at the mode."""
        latent, smooth = here.posterior
        return smooth + Measurements(self.model(x), self.data, self.plan.links).scale * latent.fine

    def __call__(self, x: Float[Array, " k"], start: tuple[Latent, Array]) -> Evaluation:
        """Evaluate at x. The evaluation's `posterior` is the mode, and φ'η there."""
        return self.pulled(x, start)[0]

    def differentiable(self, x: Float[Array, " k"], here: Evaluation) -> Evaluation:
        value, slope = jax.value_and_grad(lambda x: laplace_log_likelihood(self.plan, self.model(x), self.data))(x)
        return replaced(here, log_likelihood=value, gradient=slope - jax.grad(self.cost)(x))

    def moved(self, data: Data) -> Self:
        return replaced(self, data=data)

    def pulled(self, x: Float[Array, " k"], start: tuple[Latent, Array]) -> tuple[Evaluation, Pull]:
        plan, model = self.plan, self.model(x)
        joint, factored = Joint(plan, model, self.data), plan.factor_prior(model.prior)
        mode = find_mode(joint, start, _TOLERANCE)
        (eta, fine), inverse = mode.latent, mode.factor.inverse_entries()
        gradient, by_smooth, by_fine = self._partial_derivatives(x, joint, mode, factored, inverse)
        slopes = jax.jacfwd(lambda x: self.model(x).prior.coefficients())(x)[:, : ravel_pytree(model.prior)[0].size]
        pulls = plan.prior.times(jnp.column_stack([slopes, joint.coefficients]), eta)
        by_mode = by_smooth, Latent(-pulls[:, -1], by_fine - fine)

        # The mode moves by H⁻¹ times the change in the joint density's gradient, so one solve serves all parameters.
        information, adjoint = self._information(joint, mode, factored, pulls[:, :-1], by_mode)
        if not joint.measured.whole_hessian:
            adjoint = joint.solve(mode.field, mode.curvature, mode.factor, *by_mode)

        def slope_along(x: Array, smooth: Array, step: Array) -> Array:
            measured = Measurements(self.model(x), self.data, plan.links)
            along = step, adjoint[0].fine
            return jax.jvp(lambda smooth, fine: measured(smooth + measured.scale * fine), (smooth, fine), along)[1]

        implicit, through_smooth, through_step = jax.grad(slope_along, (0, 1, 2))(x, mode.smooth, adjoint[1])
        by_prior = jnp.pad(matmul(adjoint[0].coefficients, pulls[:, :-1]), (0, len(x) - slopes.shape[1]))
        log_dets = factored.log_det(model.prior) - mode.factor.log_det() - mode.curvature.eliminated()
        value = joint.measured(mode.field) + (log_dets - matmul(eta, pulls[:, -1]) - matmul(fine, fine)) / 2
        value += inner(by_mode, (mode.smooth_step, mode.step)) - mode.decrement / 2
        here = Evaluation(
            value=value - self.cost(x),
            gradient=gradient + implicit - by_prior - jax.grad(self.cost)(x),
            information=information + jnp.diag(self.penalty / self.spread**2),
            log_likelihood=value,
            posterior=jax.tree.map(jnp.add, (mode.latent, mode.smooth), (mode.step, mode.smooth_step)),
        )
        return here, Pull(
            jnp.column_stack([eta, adjoint[0].coefficients]),
            jnp.column_stack([by_smooth + through_smooth, through_step]),
            inverse[: len(plan.pattern.rows)],
            mode.curvature.precision * mode.curvature.field,
        )

    def _partial_derivatives(
        self, x: Array, joint: Joint, mode: Mode, factored: FactoredPrior, inverse: Array
    ) -> tuple[Array, ...]:
        """Differentiate in x, φ'η and z, leaving out the prior's pull on the mode. The inverse stands in for log|H|."""
        plan, design, (eta, fine) = self.plan, joint.design, mode.latent
        variance = design.moments(eta[:, None], inverse[: len(plan.pattern.rows)])[1]
        areal = (
            (eta[:0], eta[:0]) if plan.links is None else plan.links.contractions(design.basis, design.coords, inverse)
        )
        traces = plan.prior.traces(inverse, eta, len(joint.coefficients))

        def tangent(x: Array, smooth: Array, fine: Array) -> Array:
            model = self.model(x)
            measured = Measurements(model, self.data, plan.links)
            entries = measured.entries(smooth + measured.scale * fine)
            rows = measured.rows(entries)
            curvature = Curvature(measured, entries, measured.weights(rows))
            prior = factored.log_det(model.prior) - matmul(model.prior.coefficients(), traces)
            return measured.log_density(rows) + (prior - curvature.eliminated() - curvature.trace(variance, *areal)) / 2

        return jax.grad(tangent, (0, 1, 2))(x, mode.smooth, fine)

    def _information(
        self, joint: Joint, mode: Mode, factored: FactoredPrior, pulls: Array, extra: tuple[Array, Latent]
    ) -> tuple[Array, tuple[Latent, Array]]:
        """Return the average information of the Gaussian model that has this curvature, and H⁻¹ times an `extra`.

        With t for the derivative of the joint density's gradient in a parameter, it is the information that known
        latent variables would give, less t'H⁻¹t. For variances that is halved, and they are orthogonal to the rest.
        """
        measured = joint.measured
        entries, (own, rebuild) = measured.entries(mode.field), ravel_pytree(measured.family)
        rows, slopes = measured.rows(entries), measured.slopes(entries)
        trend = matmul(measured.combine(slopes, measured.covariates), self.units)

        added, mode_rows = measured.weights(rows) - measured.derivatives(rows)[1], rows

        def log_density(change: Array, rows: Array) -> Array:
            rows += matmul(trend, change[len(own) :])
            found = replaced(measured, family=rebuild(own + change[: len(own)])).log_density(rows)
            return found - jnp.sum(added * (rows - mode_rows) ** 2) / 2 if measured.family.by_scoring else found

        zero = jnp.zeros(len(own) + trend.shape[1], rows.dtype)
        direct, by_rows = jax.jacfwd(jax.grad(log_density, (0, 1)))(zero, rows)
        scaled = mode.latent.fine[:, None][:, : len(jax.tree.leaves(self.start.noise))]
        first = pulls.shape[1] + scaled.shape[1]
        at_sites = jnp.pad(measured.scatter(slopes, by_rows), [(0, 0), (first, 0)])
        columns = Latent(
            jnp.pad(-pulls, [(0, 0), (0, at_sites.shape[1] - pulls.shape[1])]),
            jnp.pad(scaled, [(0, 0), (pulls.shape[1], len(zero))]) + measured.scale[:, None] * at_sites,
        )
        both = jax.tree.map(lambda columns, extra: jnp.column_stack([columns, extra]), (at_sites, columns), extra)
        solved, smooth = mode.curvature.solve(mode.factor, joint.design, *both)
        pairs = zip((*columns, at_sites), (*solved, smooth), strict=True)
        lost = sum(einsum("ia,ib->ab", a, b[:, :-1]) for a, b in pairs)
        known = block_diag(*(einsum("ia,ib->ab", x, x) for x in (factored.whiten(pulls), scaled)), -direct)

        moving = ravel_pytree(measured.family.shifts())[0]
        shifts = jnp.concatenate([jnp.zeros(first), moving, jnp.ones(trend.shape[1])]) > 0
        information = (known - lost) * jnp.where(shifts[:, None] == shifts[None], jnp.where(shifts, 1, 0.5)[None], 0)
        values, vectors = eigh(information.astype(rows.dtype))
        information = einsum("ak,k,bk->ab", vectors, jnp.abs(values), vectors)
        return information, jax.tree.map(lambda x: x[:, -1], (solved, smooth))
