"""The objective of a dynamic model: one pass of the filter and one of the smoother."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float

from jaxfrk.engines.kalman.filtering import Factor, Precisions, forward, log_det_of, period_rows
from jaxfrk.engines.kalman.model import Dynamic
from jaxfrk.engines.kalman.statespace import Series, as_series
from jaxfrk.inference.ascent import ascend
from jaxfrk.inference.objective import ASCENT_STEPS, LIMIT, MOST_PARAMETERS, AbstractObjective, Evaluation
from jaxfrk.linalg.arrays import einsum, matmul
from jaxfrk.linalg.decompositions import inverse_cholesky
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data

_CONJUGATE_STEPS = 200


class _Moments(NamedTuple):
    """The expectations of Σ ηₜηₜ' over all periods, of its ends, of Σ ηₜηₜ₊₁', of γγ' and of each (ξ + ε)²."""

    every: Float[Array, "r r"]
    first: Float[Array, "r r"]
    last: Float[Array, "r r"]
    lagged: Float[Array, "r r"]
    lasting: Float[Array, "lasting lasting"]
    errors: Float[Array, "T most"]


def _parts(model: Dynamic) -> tuple[Any, ...]:
    return model.prior, None if model.lasting is None else model.lasting.prior, model.noise, model.propagator


class DynamicObjective(AbstractObjective):
    """x holds the parameters of the priors, the noise and the propagator, and β is profiled out."""

    start: Dynamic
    series: Series
    spread: Float[Array, " k"]
    penalty: Float[Array, ""]

    def __init__(self, plan: None, start: Dynamic, data: Data, penalty: Float[Array, ""] | float):
        if start.propagator.linear > MOST_PARAMETERS:
            raise ValueError(f"A propagator may have {MOST_PARAMETERS:,} free entries. Use fewer functions.")
        self.start, self.series, dtype = start, as_series(data), jnp.result_type(*jax.tree.leaves(start.prior))
        self.spread = ravel_pytree([part and part.spread() for part in _parts(start)])[0].astype(dtype)
        self.penalty = jnp.asarray(penalty, dtype)

    @property
    def rows(self) -> int:
        return len(self.series.response)

    def model(self, x: Float[Array, " k"]) -> Any:
        origin, rebuild = ravel_pytree(_parts(self.start))
        prior, lasting, noise, propagator = rebuild(origin + x)
        lasting = self.start.lasting and replaced(self.start.lasting, prior=lasting)
        return replaced(self.start, prior=prior, lasting=lasting, noise=noise, propagator=propagator)

    def unnamed(self) -> np.ndarray:
        return np.arange(len(self.spread))[::-1] < self.start.propagator.linear

    def __call__(self, x: Float[Array, " k"], start: None = None) -> Evaluation:
        model = self.model(x)
        filtered, factor, _ = forward(model, self.series)
        q = 0 if model.lasting is None else model.lasting.basis.size
        columns = jnp.column_stack([factor.mixing[:, :q], factor.mixing[:, -1]])  # β stays at its best value
        rows, schedule = period_rows(model, self.series, model.beta), self._schedule()
        slopes = jax.jacfwd(lambda noise: jnp.log(replaced(model, noise=noise).variances(self.series)))(model.noise)
        slopes = jnp.stack([0 * self.series.response, *jax.tree.leaves(slopes)], axis=1)[:, 1:]

        def visit(total: Any, mean: Array, covariance: Array, lagged: Array, later: Array, chosen: Array) -> Any:
            changing, fixed, weight = rows(chosen)
            residuals = matmul(fixed, columns) - matmul(changing, mean)
            errors = jnp.sum(residuals**2, axis=1) + jnp.sum(matmul(changing, covariance) * changing, axis=1)
            own, moved = covariance + matmul(mean, mean.T), slopes[chosen] * residuals[:, -1:]
            weighted = moved * weight[:, None]
            sums = own, lagged + matmul(mean, later.T), matmul(fixed[:, :q].T, weighted), matmul(moved.T, weighted)
            ends = own, jnp.where(total[2], total[1][1], own)
            return (jax.tree.map(jnp.add, total[0], sums), ends, True), (
                mean[:, -1],
                errors,
                matmul(changing.T, weighted),
            )

        zeros, k = 0 * factor.inverse[0], slopes.shape[1]
        blank = (zeros, zeros, jnp.zeros((q, k), x.dtype), jnp.zeros((k, k), x.dtype)), (zeros, zeros), False
        ((every, lagged, *noise), ends, _), (means, errors, cross) = factor.smooth(columns, visit, blank, schedule)
        moments = _Moments(every, ends[0], ends[1], lagged, matmul(columns[:q], columns[:q].T), errors[:-1])
        information = self._information(x, factor, means, -columns[:q, -1], (cross, *noise))
        return Evaluation(
            value=filtered.log_likelihood - self.cost(x),
            gradient=jax.grad(self.expected)(x, moments),  # Fisher's identity
            information=information + jnp.diag(self.penalty / self.spread**2),
            log_likelihood=filtered.log_likelihood,
            posterior=filtered,
            traces=moments,
        )

    def expected(self, x: Float[Array, " k"], moments: _Moments) -> Float[Array, ""]:
        """Return the penalised expectation of log p(Z, η, γ), up to a constant."""
        model, schedule = self.model(x), self.series.schedule
        fresh, first, lasting, propagator = Precisions.of(model)
        carried = matmul(propagator, matmul(moments.every - moments.last, propagator.T) - 2 * moments.lagged)
        terms = (fresh, len(schedule), moments.every - moments.first + carried), (first, 1, moments.first)
        total = sum(
            count * log_det_of(inverse_cholesky(precision)) - jnp.sum(precision * squares)
            for precision, count, squares in (*terms, (lasting, 1, moments.lasting))
        )
        variances = model.variances(self.series)[schedule]
        return (
            total - jnp.sum(jnp.where(schedule < 0, 0, jnp.log(variances) + moments.errors / variances))
        ) / 2 - self.cost(x)

    def maximised(self, x: Float[Array, " k"], here: Evaluation) -> Float[Array, " k"]:
        """Climb in the parameters that are few, and then solve for those in which M is linear."""
        few = len(x) - self.start.propagator.linear

        def expected(*parts: Array) -> Array:
            return self.expected(jnp.concatenate(parts), here.traces)

        head = ascend(lambda head: expected(head, x[few:]), x[:few], LIMIT * self.spread[:few], ASCENT_STEPS)
        tail = x[few:]
        if len(tail):
            gradient, curve = jax.linearize(jax.grad(lambda tail: -expected(head, tail)), tail)
            tail -= cg(curve, gradient, maxiter=_CONJUGATE_STEPS)[0]
        return jnp.concatenate([head, tail])

    def _schedule(self) -> Array:
        return jnp.pad(self.series.schedule, [(0, 1), (0, 0)], constant_values=-1)

    def _information(self, x: Array, factor: Factor, means: Array, lasting: Array, noise: tuple[Array, ...]) -> Array:
        """Return the average information, as `Objective` does. `noise` has the sums of the noise's own columns."""

        def pulls(x: Array) -> tuple[Array, Array]:
            own = Precisions.of(self.model(x))
            fresh = matmul(means[1:] - matmul(means[:-1], own.propagator.T), own.fresh)
            pulled = jnp.concatenate([matmul(own.first, means[0])[None], fresh])
            return pulled.at[:-1].add(-matmul(fresh, own.propagator)), matmul(own.lasting, lasting)

        (changing, fixed), own = jax.jacfwd(pulls)(x), Precisions.of(self.model(x))
        sums = lax.scan(
            lambda later, u: (u + matmul(own.propagator.T, later),) * 2, 0 * changing[0], changing, reverse=True
        )[1]
        by_prior = [
            matmul(inverse_cholesky(precision), part).reshape(-1, len(x))
            for precision, part in ((own.fresh, sums[1:]), (own.first, sums[0]), (own.lasting, fixed))
        ]
        before = ravel_pytree(_parts(self.start)[:2])[0].size
        place = jnp.eye(len(noise[2]), len(x), before, dtype=x.dtype)
        white, rest = factor.inner(changing + matmul(noise[0], place), fixed + matmul(noise[1], place))
        known = sum(einsum("ia,ib->ab", part, part) for part in by_prior) + matmul(place.T, matmul(noise[2], place))
        return (known - einsum("tra,trb->ab", white, white) - einsum("ia,ib->ab", rest, rest)) / 2
