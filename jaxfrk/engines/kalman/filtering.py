"""The Kalman filter and the Rauch-Tung-Striebel smoother, in information form: one Cholesky factorisation a period.

The unknowns that do not change, θ = (γ, β), are no part of the state. The filter carries their columns beside that of
the response, and solves for them at the end (de Jong, 1991).
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfrk.engines.kalman.statespace import AbstractStateSpace, Series
from jaxfrk.linalg.arrays import einsum, matmul
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.decompositions import inverse_cholesky
from jaxfrk.models.data import trend_columns
from jaxfrk.priors.abstract import dense_precision


class Information(eqx.Module):
    """What the past says about the next period's η, for each column of H = [ψ, x, Z − x'`centre`].

    Attributes:
        shift: `precision` times the mean.
        square: With `log_det`, the parts of H'Σ⁻¹H and log|2πΣ| that are settled.
    """

    precision: Float[Array, "r r"]
    shift: Float[Array, "r c"]
    square: Float[Array, "c c"]
    log_det: Float[Array, ""]
    centre: Float[Array, " p"]


class Filtered(eqx.Module):
    """The result of the filter, from which it can go on.

    Attributes:
        log_likelihood: That at `beta`, the best β.
        mean: With `covariance`, the forecast of the next period's η, given `beta`.
    """

    state: Information
    log_likelihood: Float[Array, ""]
    beta: Float[Array, " p"]
    beta_covariance: Float[Array, "p p"]
    mean: Float[Array, " r"]
    covariance: Float[Array, "r r"]
    working: ClassVar[None] = None


class Factor(NamedTuple):
    """The block Cholesky factor of the precision of (η₀, …, η_T, θ), where period T is the first with no data.

    Attributes:
        inverse: L⁻¹ for each period.
        coupling: L⁻¹M'Q, which ties it to the next.
        whitened: L⁻¹ times its `shift`.
        root: L⁻¹ for θ.
        mixing: Maps (ε, 1), for standard normal ε, to (−θ, 1).
    """

    inverse: Float[Array, "T+1 r r"]
    coupling: Float[Array, "T+1 r r"]
    whitened: Float[Array, "T+1 r c"]
    root: Float[Array, "c-1 c-1"]
    mixing: Float[Array, "c c"]

    def inner(self, changing: Float[Array, "T+1 r k"], fixed: Float[Array, "q k"]) -> tuple[Array, Array]:
        """Whiten the weights of k linear functions of η and the first q of θ. Return those of η and of θ."""

        def step(carried: Array, period: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            inverse, coupling, own = period
            white = matmul(inverse, own + carried)
            return matmul(coupling.T, white), white

        white, q = lax.scan(step, 0 * changing[0], (self.inverse, self.coupling, changing))[1], len(fixed)
        return white, matmul(self.root[:q, :q], fixed - einsum("trc,trk->ck", self.whitened, white)[:q])

    def backward(self, columns: Float[Array, "c k"], white: Float[Array, "T+1 r k"] | float = 0.0) -> Array:
        """Return η in all periods, for combinations of the columns of H, and for any standard normal values."""

        def step(later: Array, period: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            inverse, coupling, own = period
            return (matmul(inverse.T, own + matmul(coupling, later)),) * 2

        own = matmul(self.whitened, columns) + white
        return lax.scan(step, 0 * own[0], (self.inverse, self.coupling, own), reverse=True)[1]

    def smooth(self, columns: Float[Array, "c k"], visit: Callable[..., Any], total: Any, rows: Any = None) -> Any:
        """Scan `visit(total, mean, covariance, lagged, later, rows)` backwards over the periods, all given θ.

        `lagged` is the covariance of η with the next one, whose mean is `later`.
        """

        def step(carry: tuple[Any, Array, Array], period: tuple[Any, ...]) -> tuple[tuple[Any, Array, Array], Any]:
            (total, later, spread), (inverse, coupling, whitened, rows) = carry, period
            mean = matmul(inverse.T, matmul(whitened, columns) + matmul(coupling, later))
            gain = matmul(inverse.T, coupling)
            lagged = matmul(gain, spread)
            covariance = matmul(inverse.T, inverse) + matmul(lagged, gain.T)
            total, result = visit(total, mean, covariance, lagged, later, rows)
            return (total, mean, covariance), result

        start = total, 0 * matmul(self.whitened[0], columns), 0 * self.inverse[0]
        (total, _, _), results = lax.scan(step, start, (*self[:3], rows), reverse=True)
        return total, results


class Precisions(NamedTuple):
    """The dense matrices of a model: the precisions of ω, η₀ and γ, and M."""

    fresh: Float[Array, "r r"]
    first: Float[Array, "r r"]
    lasting: Float[Array, "lasting lasting"]
    propagator: Float[Array, "r r"]

    @classmethod
    def of(cls, model: AbstractStateSpace) -> "Precisions":
        """Build them."""
        fresh, kept = dense_precision(model.prior), jnp.sqrt(1 - model.propagator.persistence() ** 2)
        lasting = fresh[:0, :0] if model.lasting is None else dense_precision(model.lasting.prior)
        return cls(fresh, fresh * jnp.outer(kept, kept), lasting, model.propagator.matrix())


def log_det_of(inverse: Array) -> Float[Array, ""]:
    """Return the log-determinant of a matrix, given the inverse of its Cholesky factor."""
    return -2 * jnp.sum(jnp.log(jnp.diagonal(inverse)))


def period_rows(
    model: AbstractStateSpace, series: Series, centre: Array
) -> Callable[[Array], tuple[Array, Array, Array]]:
    """Return a function from one period's schedule to its φ, its H and its weights, which are zero where it is −1."""
    coords, columns, weight = jnp.asarray(series.coords), trend_columns(series, centre), 1 / model.variances(series)

    def rows(chosen: Array) -> tuple[Array, Array, Array]:
        changing, lasting = model.design(coords[chosen])
        return changing, jnp.column_stack([lasting, columns[chosen]]), jnp.where(chosen < 0, 0, weight[chosen])

    return rows


def forward(
    model: AbstractStateSpace, series: Series, state: Information | None = None
) -> tuple[Filtered, Factor, Float[Array, ""]]:
    """Filter, from the first period or from a state. The last result is the log-likelihood at the state's `centre`."""
    fresh, first, lasting, propagator = Precisions.of(model)
    q, rows = len(lasting), period_rows(model, series, model.beta if state is None else state.centre)
    if state is None:
        c, log_det = q + len(model.beta) + 1, -log_det_of(inverse_cholesky(first))
        state = Information(
            first, jnp.zeros((len(first), c), first.dtype), jnp.zeros((c, c), first.dtype), log_det, model.beta
        )
    pull, fresh_log_det = matmul(propagator.T, fresh), log_det_of(inverse_cholesky(fresh))
    held = matmul(pull, propagator)

    def step(state: Information, chosen: Array) -> tuple[Information, tuple[Array, Array, Array]]:
        changing, columns, weight = rows(chosen)
        weighted = (changing * weight[:, None]).T
        inverse = inverse_cholesky(state.precision + matmul(weighted, changing) + held)
        coupling, whitened = matmul(inverse, pull), matmul(inverse, state.shift + matmul(weighted, columns))
        square = state.square + matmul(columns.T * weight[None], columns) - matmul(whitened.T, whitened)
        errors = jnp.sum(jnp.where(chosen < 0, 0, jnp.log(2 * jnp.pi / jnp.where(chosen < 0, 1, weight))))
        log_det = state.log_det + log_det_of(inverse) - fresh_log_det + errors
        after = Information(
            fresh - matmul(coupling.T, coupling), matmul(coupling.T, whitened), square, log_det, state.centre
        )
        return after, (inverse, coupling, whitened)

    state, periods = lax.scan(step, jax.tree.map(jnp.asarray, state), jnp.asarray(series.schedule))
    inverse = inverse_cholesky(state.precision)
    whitened = matmul(inverse, state.shift)
    square = (state.square - matmul(whitened.T, whitened)).at[:q, :q].add(lasting)
    root = inverse_cholesky(square[:-1, :-1])
    explained = matmul(root, square[:-1, -1])
    best = matmul(explained, root)
    mixing = jnp.eye(len(square), dtype=root.dtype).at[:-1].set(-jnp.column_stack([root.T, best]))
    log_det = state.log_det + log_det_of(inverse) + log_det_of(root[:q, :q]) - log_det_of(inverse_cholesky(lasting))
    at_centre = -(log_det + square[-1, -1] - jnp.sum(explained[:q] ** 2)) / 2
    means = matmul(inverse.T, matmul(whitened, mixing))
    filtered = Filtered(
        state=state,
        log_likelihood=at_centre + jnp.sum(explained[q:] ** 2) / 2,
        beta=state.centre + best[q:],
        beta_covariance=matmul(root[q:, q:].T, root[q:, q:]),
        mean=means[:, -1],
        covariance=matmul(inverse.T, inverse) + matmul(means[:, :q], means[:, :q].T),
    )
    stacked = (jnp.concatenate([a, b[None]]) for a, b in zip(periods, (inverse, 0 * inverse, whitened), strict=True))
    return filtered, Factor._make((*stacked, root, mixing)), at_centre


@program()
def kalman_filter(model: AbstractStateSpace, series: Series, past: Filtered | None = None) -> Filtered:
    """Run the Kalman filter over a series. With `past`, its period 0 is the one after those already filtered."""
    return forward(model, series, None if past is None else past.state)[0]


@program()
def dynamic_log_likelihood(model: AbstractStateSpace, series: Series) -> Float[Array, ""]:
    """Return the log-density of a series."""
    return forward(model, series)[2]
