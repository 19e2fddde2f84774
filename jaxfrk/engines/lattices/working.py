"""A Gaussian posterior for data that are not Gaussian.

Each measurement is replaced by a Gaussian one, so that prediction and simulation need nothing new. The curvature at the
mode gives the first. But the mode of a skewed posterior is not its mean, and totals computed from it are biased. So the
scores and weights are then averaged over the Gaussian itself until it stops moving, which makes it the Gaussian that is
nearest to the posterior in the sense of variational inference.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfrk.engines.lattices.laplace import Joint, find_mode
from jaxfrk.engines.lattices.measurements import Measurements
from jaxfrk.engines.lattices.plan import Plan
from jaxfrk.engines.lattices.prediction import predict_points
from jaxfrk.engines.lattices.solving import data_sums, solve
from jaxfrk.linalg.arrays import matmul, take
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.quadrature import normal_mean
from jaxfrk.linalg.sharding import while_loop
from jaxfrk.models.abstract import AbstractModel
from jaxfrk.models.data import Data, Working
from jaxfrk.models.posterior import Posterior
from jaxfrk.models.targets import Points
from jaxfrk.models.trend_prior import BETA_SPREAD

_NODES = 33
_MOST_STEPS, _DERIVATIVE_STEPS = 40, 8
_TOLERANCE = 0.03  # in posterior standard deviations
_SUNK = 0.01  # of the average weight


class _State(NamedTuple):
    """The entries' means, and the variances of entries and rows over which the next step averages."""

    mean: Float[Array, " entries"]
    variance: Float[Array, " entries"]
    row_variance: Float[Array, " n"]
    posterior: Posterior
    change: Float[Array, ""]
    damping: Float[Array, ""]
    steps: Int[Array, ""]


@program()
def approximate(plan: Plan, model: AbstractModel, data: Data) -> Posterior:
    """Return the posterior at the model's parameters, from a cold start. It is NaN if it cannot be found."""
    joint = jax.lax.stop_gradient(Joint(plan, model, data))
    posterior, settled = refine(plan, model, data, find_mode(joint, joint.origin(), 1e-3).field)
    return dataclasses.replace(posterior, mean=jnp.where(settled, posterior.mean, jnp.nan))


def refine(
    plan: Plan, model: AbstractModel, data: Data, field: Float[Array, " sites"]
) -> tuple[Posterior, Bool[Array, ""]]:
    """Return the posterior, given φ'η + ξ at the mode, and whether the iteration settled."""
    state = _settle(plan, model, data, field)
    return state.posterior, (state.change <= _TOLERANCE) & jnp.isfinite(jnp.sum(state.mean))


@jax.custom_jvp
def _settle(plan: Plan, model: AbstractModel, data: Data, field: Float[Array, " sites"]) -> _State:
    measured = Measurements(model, data, plan.links)
    mean, one = measured.entries(field), jnp.ones((), field.dtype)
    start = mean, jnp.zeros_like(mean), jnp.zeros_like(measured.response)
    shapes = jax.eval_shape(_observe, plan, model, data, *start)[0]
    blank = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
    return while_loop(
        lambda state: (state.change > _TOLERANCE) & (state.steps < _MOST_STEPS),
        lambda state: _advance(plan, model, data, state),
        _State(*start, blank, one * jnp.inf, one, jnp.zeros((), jnp.int32)),
    )


@_settle.defjvp
def _settle_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[_State, _State]:
    """At a fixed point, further steps change nothing but the derivative, which they bring to its limit."""
    settled = _settle(*primals)

    def further(plan: Plan, model: AbstractModel, data: Data) -> _State:
        step = jax.checkpoint(lambda _, state: _advance(plan, model, data, state), prevent_cse=False)
        return jax.lax.fori_loop(0, _DERIVATIVE_STEPS, step, settled)

    return settled, jax.jvp(further, primals[:3], tangents[:3])[1]


def _observe(
    plan: Plan, model: AbstractModel, data: Data, mean: Array, variance: Array, row_variance: Array
) -> tuple[Posterior, Array, Array, Array]:
    """Return the posterior given the working data, and the moments that it implies."""
    measured = Measurements(model, data, plan.links)
    working = _working(measured, data, mean, variance, row_variance, measured.trend_metric() / BETA_SPREAD**2)
    solution = solve(plan.for_data(working), model, data_sums(plan.for_data(working), model, working), data.coords)
    posterior = dataclasses.replace(solution.posterior, working=working)
    mean, variance = _at_entries(plan, model, measured, posterior)
    row_variance = variance[: data.points]
    if plan.links is not None:
        assert working.std is not None
        error, gain = working.std[data.points :] ** 2, solution.multiplier_gain
        own = plan.links.split(solution.inverse)[1][: len(error)]
        areal = error + error**2 * (own + jnp.sum(matmul(gain, posterior.beta_covariance) * gain, axis=1))
        largest = measured.combine(working.slopes, variance[:, None])[data.points :, 0]
        row_variance = jnp.append(row_variance, jnp.clip(areal, 0, largest))
    return posterior, mean, variance, row_variance


def _at_entries(plan: Plan, model: AbstractModel, measured: Measurements, posterior: Posterior) -> tuple[Array, Array]:
    working = posterior.working
    assert working is not None
    points = Points(working.coords[measured.site], measured.covariates, measured.site)
    moments = predict_points(plan.pattern, model, working, points, posterior, False)
    mean, variance, _ = moments.universal(posterior.beta_covariance)
    return measured.with_offset(mean), variance


@program()
def row_offsets(plan: Plan, model: AbstractModel, data: Data, posterior: Posterior) -> Float[Array, " n"]:
    """Return each row's latent value, less the linear function of its entries that the working data measure."""
    assert posterior.working is not None
    measured = Measurements(model, data, plan.links)
    mean = _at_entries(plan, model, measured, posterior)[0]
    return (
        measured.rows(mean) - measured.combine(posterior.working.slopes, measured.with_offset(mean, -1)[:, None])[:, 0]
    )


def _advance(plan: Plan, model: AbstractModel, data: Data, state: _State) -> _State:
    measured = Measurements(model, data, plan.links)
    posterior, mean, variance, row_variance = _observe(plan, model, data, *state[:3])
    moves = jnp.concatenate([(mean - state.mean) / jnp.sqrt(variance), jnp.sqrt(state.row_variance / row_variance) - 1])
    counted = jnp.isfinite(moves) & (True if data.mask is None else jnp.tile(data.mask, 2))
    weights = [measured.stand_in(measured.rows(mean), v).precision for v in (state.row_variance, row_variance)]
    if measured.family.exact_zeros and plan.links is None:
        # A level with only zeros sinks for many steps after its mean has become nothing.
        usual = jnp.mean(weights[0], where=measured.mask)
        sunk = (measured.response == 0) & (jnp.maximum(*weights) < _SUNK * usual)
        counted &= ~jnp.tile(sunk, 2)
    change = jnp.max(jnp.abs(jax.lax.stop_gradient(moves)), initial=0, where=counted)
    # Once it has settled, any rise is rounding.
    rising = (change > jnp.maximum(state.change, _TOLERANCE)) & (state.steps > 2)
    damping = jnp.where(rising, jnp.maximum(state.damping / 2, 0.2), state.damping)
    # A variance that would multiply a weight many times over is approached in stages.
    pace = damping / jax.lax.stop_gradient(jnp.maximum(jnp.abs(jnp.log(weights[1] / weights[0])), 1))
    return _State(
        state.mean + damping * (mean - state.mean),
        state.variance + damping * (variance - state.variance),
        state.row_variance + pace * (row_variance - state.row_variance),
        posterior,
        change,
        damping,
        state.steps + 1,
    )


def _working(
    measured: Measurements, data: Data, mean: Array, variance: Array, row_variance: Array, ridge: Array
) -> Working:
    """Return the Gaussian measurements whose log-density has the same average slope and curvature."""
    rows, slopes, points = measured.rows(mean), measured.slopes(mean), measured.points
    if measured.links is not None:
        # The entries' variance raises an average on the scale of the mean by more than the row's own does.
        family = measured.family
        whole = measured.average(normal_mean(family.to_mean, mean[points:], variance[points:], _NODES))
        shared = take(row_variance[points:], measured.links.row)
        common = measured.average(normal_mean(family.to_mean, mean[points:], jnp.minimum(shared, 1e30), _NODES))
        rows = rows.at[points:].add(family.to_latent(whole) - family.to_latent(common))
    shift, weight = measured.stand_in(rows, row_variance)
    linear = measured.combine(slopes, jnp.column_stack([measured.covariates, measured.with_offset(mean, -1)]))
    return Working(
        coords=data.coords,
        response=linear[:, -1] + shift,
        covariates=linear[:, :-1],
        std=jax.lax.rsqrt(weight),
        site=data.site,
        fine_scale_weight=data.fine_scale_weight,
        footprints=data.footprints,
        mask=data.mask,
        slopes=slopes,
        ridge=ridge,
    )
