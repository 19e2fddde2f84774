"""The one loop under every iterative method."""

import abc
import enum
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfrk.features import Features, Scope
from jaxfrk.inference.ascent import newton_step
from jaxfrk.inference.objective import AbstractObjective, Evaluation
from jaxfrk.linalg.arrays import AnyArray, matmul, namespace
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.decompositions import eigh
from jaxfrk.linalg.sharding import shared, while_loop
from jaxfrk.linalg.static import replaced
from jaxfrk.models.abstract import AbstractModel
from jaxfrk.models.data import Data
from jaxfrk.models.padding import with_columns

_LONGEST_STEP = 2.0  # in any one parameter
_SHRINK = 0.3  # of a step that did not improve the objective
_SHORT_FRACTION, _SMALLEST_FRACTION = 0.1, 1e-4  # of a step
_PROBE = 0.3  # standard errors
_DECISIVE = "value", "gradient", "information", "log_likelihood"
_ROUNDING = 16  # times the precision of the objective: what no comparison can resolve, which matters in float32


class Status(enum.IntEnum):
    """Why an estimation stopped. Only `CONVERGED` means that it has succeeded."""

    RUNNING = 0
    CONVERGED = 1
    MAX_STEPS = 2
    STALLED = 3  # no step improves the objective, although the gradient promises that one would
    NOT_FINITE = 4  # the objective is NaN or infinite at the start
    UNSETTLED = 5  # with a family: the parameters converged, but the Gaussian posterior at them did not


class Estimate(eqx.Module):
    """The result of a fit. Check `status` against `Status.CONVERGED` before using it.

    Attributes:
        model: The model at the fitted parameters.
        posterior: A `Posterior`, or for a dynamic model the result of its filter.
        log_likelihood: Its log-likelihood, without the penalty.
        names: The variance parameters, of which `values` and `errors` have one entry each.
        unnamed: The effective number of other parameters: those of a warp, a surface or an unstructured prior.
        path: The log-likelihood after each of the `steps`, and then zeros. EM with an unstructured prior has none.
        covariance: That of the `values`.
        sway: With a family, what their uncertainty adds to the covariance of β.
        left_out: Each row's prediction from the others, where `jaxfrk.fit` has needed it.
    """

    model: Any
    posterior: Any
    log_likelihood: Float[Array, ""]
    names: tuple[str, ...] = eqx.field(static=True)
    values: Float[AnyArray, " names"]
    errors: Float[AnyArray, " names"]
    unnamed: Float[AnyArray, ""]
    steps: Int[Array, ""]
    status: Int[Array, ""]
    path: Float[Array, " max_steps"] | None = None
    covariance: Float[AnyArray, "names names"] | None = None
    sway: Float[AnyArray, "p p"] | None = None
    left_out: Any = None

    @property
    def parameters(self) -> dict[str, AnyArray]:
        """The variance parameters on their natural scales, by name."""
        return {name: self.values[..., index] for index, name in enumerate(self.names)}

    @property
    def standard_errors(self) -> dict[str, AnyArray]:
        """Their standard errors, from the penalised information and the delta method.

        They are NaN after EM with an unstructured prior, which forms no information matrix.
        """
        return {name: self.errors[..., index] for index, name in enumerate(self.names)}


class Slope(eqx.Module):
    """The objective's gradient and a positive-definite curvature, with parameters held at a bound left out."""

    gradient: Float[Array, " k"]
    curvature: Float[Array, "k k"]


class State(eqx.Module):
    """The best point so far, and the next to try: `x + safe + fraction * bold`.

    Attributes:
        gain: How much a Newton step from `x` is predicted to add to the objective.
        memory: The method's own state.
        path: The best log-likelihood after each step so far.
        bends: Rows of the observed information, for the parameters that the objective has `probed`.
        probes: How many of those are known; −1 until the search has converged.
    """

    x: Float[Array, " k"]
    best: Evaluation
    safe: Float[Array, " k"]
    bold: Float[Array, " k"]
    fraction: Float[Array, ""]
    gain: Float[Array, ""]
    memory: Any
    steps: Int[Array, ""]
    status: Int[Array, ""]
    path: Float[Array, " max_steps"]
    bends: Float[Array, "m k"]
    probes: Int[Array, ""]

    def next(self, objective: AbstractObjective) -> Float[Array, " k"]:
        """Return the point to try."""
        return objective.clip(self.x + self.safe + self.fraction * self.bold)


class AbstractMethod(eqx.Module):
    """The base class of the methods that maximise a likelihood.

    A method is an ascent that factorises once per step, and never accepts a point that is worse by more than rounding.

    Attributes:
        tolerance: It has converged when the predicted gain in log-likelihood is below this. The
            tolerance doubles at 2,000 rows, and grows in proportion from there.
        max_steps: The most evaluations that it may use.
        needs: What it asks of a model.
    """

    tolerance: eqx.AbstractVar[float]
    max_steps: eqx.AbstractVar[int]
    scope: ClassVar[Scope] = Scope.without("This method", {})
    needs: ClassVar[Features] = frozenset()

    def own_loop(self, model: AbstractModel) -> Callable[[Any, Data], Estimate] | None:
        """Return what fits this model in place of `init` and `step`, if anything does."""
        return None

    @abc.abstractmethod
    def remember(self, x: Float[Array, " k"]) -> Any:
        """Return the method's own initial state."""

    @abc.abstractmethod
    def propose(
        self, objective: AbstractObjective, x: Float[Array, " k"], here: Evaluation, slope: Slope, memory: Any
    ) -> tuple[Float[Array, " k"], Float[Array, " k"], Any]:
        """Return a step that cannot lower the objective, a bolder one to try first, and the new memory."""

    def init(self, objective: AbstractObjective) -> State:
        """Return the state before the first evaluation."""
        x = jnp.zeros_like(objective.spread)
        shapes = _evaluate.eval_shape(objective, x, objective.warm_start(None))
        blank = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
        return self.state_at(x, blank, len(objective.probed()))

    def state_at(self, x: Any, blank: Evaluation, probed: int = 0) -> State:
        """Return the state that tries x first. It is on the host if x is."""
        xp = namespace(x)
        one, count, still = xp.ones((), x.dtype), xp.zeros((), np.int32), xp.zeros_like(x)
        path, endless = xp.zeros(self.max_steps, x.dtype), xp.full((), np.inf, x.dtype)
        bends = xp.zeros((probed, len(x)), x.dtype), xp.full((), -1, np.int32)
        return State(x, blank, still, still, one, endless, self.remember(x), count, count, path, *bends)

    def step(self, objective: AbstractObjective, state: State) -> State:
        """Evaluate one point: the next of the search or, after that, one that measures the curvature."""

        def evaluated(x: Array) -> Evaluation:
            trial = _evaluate(objective, x, objective.warm_start(state.best))
            return replaced(trial, **shared({name: getattr(trial, name) for name in _DECISIVE}))

        x, probed = state.next(objective), objective.probed()
        if not len(probed):
            return self._searched(objective, state, x, evaluated(x))
        own, probing = jnp.arange(len(probed)) == state.probes, state.probes >= 0
        along = matmul(own.astype(x.dtype), np.eye(len(x), dtype=x.dtype)[probed])
        width = _PROBE * jax.lax.rsqrt(matmul(along, jnp.diagonal(state.best.information)) + 1)
        trial = evaluated(x := jnp.where(probing, state.x + width * along, x))
        bends = jnp.where(own[:, None], ((state.best.gradient - trial.gradient) / width)[None], state.bends)
        both = replaced(state, bends=bends), self._searched(objective, state, x, trial)
        state = jax.tree.map(functools.partial(jnp.where, probing), *both)
        probes = state.probes + (probing | (state.status == Status.CONVERGED.value))
        status = jnp.where(probes < len(probed), Status.RUNNING.value, Status.CONVERGED.value)
        return replaced(state, probes=probes, status=jnp.where(probes < 0, state.status, status))

    def _searched(self, objective: AbstractObjective, state: State, x: Array, trial: Evaluation) -> State:
        """Move to x if it is no worse, and otherwise shorten the step."""
        first = state.steps == 0
        finite = jnp.isfinite(trial.value + jnp.sum(trial.gradient) + jnp.sum(trial.information))
        eps, size = jnp.finfo(x.dtype).eps, jnp.abs(trial.value) + objective.rows
        rounding, fall = _ROUNDING * eps * size, state.best.value - trial.value
        # A smooth field's factorisation loses more digits, and a value that was rounded up would bar every step. The
        # slopes at the two ends of a short step still tell whether it rose.
        rose = (state.fraction < _SHORT_FRACTION) & (matmul(x - state.x, state.best.gradient + trial.gradient) > 0)
        accept = finite & (first | (fall <= rounding) | (rose & (fall <= eps**0.5 * size)))

        slope = slope_at(objective, x, trial)
        gain = matmul(slope.gradient, newton_step(slope.curvature, slope.gradient)) / 2
        safe, step, memory = self.propose(objective, x, trial, slope, state.memory)
        bold = step - safe
        bold *= _LONGEST_STEP / jnp.maximum(jnp.max(jnp.abs(bold)), _LONGEST_STEP)
        moved = replaced(state, x=x, best=trial, safe=safe, bold=bold, fraction=jnp.ones_like(gain), gain=gain)
        moved = replaced(moved, memory=memory)
        stayed = eqx.tree_at(lambda state: state.fraction, state, state.fraction * _SHRINK)
        state = jax.tree.map(lambda new, old: jnp.where(accept, new, old), moved, stayed)

        steps = state.steps + 1
        outcomes = {
            Status.NOT_FINITE: first & ~finite,
            Status.CONVERGED: state.gain < self.tolerance * objective.leeway + jnp.where(accept, rounding, 0),
            Status.STALLED: state.fraction < _SMALLEST_FRACTION,
            Status.MAX_STEPS: steps >= self.max_steps,
        }
        status = jnp.zeros_like(steps)
        for outcome, reached in reversed(outcomes.items()):
            status = jnp.where(reached, outcome.value, status)
        path = jnp.where(jnp.arange(self.max_steps) == state.steps, state.best.log_likelihood, state.path)
        return replaced(state, steps=steps, status=shared(status), path=path)


@program()
def iterate(method: AbstractMethod, objective: AbstractObjective, state: State, until: Int[Array, ""] | int) -> State:
    """Step until the method stops, or pause once `until` steps have been taken in all."""
    return while_loop(
        lambda state: (state.status == Status.RUNNING.value) & ((state.steps < until) | (state.probes >= 0)),
        lambda state: method.step(objective, state),
        state,
    )


def observed_information(objective: AbstractObjective, state: State) -> Float[Array, "k k"]:
    """Return the information with the rows that have been measured. It is never below the penalty's own."""
    information, probed = state.best.information, objective.probed()
    if not len(probed):
        return information
    rows, spread = np.eye(len(information), dtype=information.dtype)[probed], objective.spread
    change = matmul(rows.T, state.bends - matmul(rows, information))
    change = change * (1 - rows.sum(axis=0) / 2)[None]
    change = jnp.where((state.probes == len(probed)) & jnp.isfinite(change).all(), change + change.T, 0)
    values, vectors = eigh(jax.lax.stop_gradient((information + change) * jnp.outer(spread, spread)))
    least = jnp.maximum(objective.penalty, jnp.finfo(values.dtype).eps * values[-1])
    return matmul(vectors * jnp.maximum(values, least)[None], vectors.T) / jnp.outer(spread, spread)


def slope_at(objective: AbstractObjective, x: Array, here: Evaluation) -> Slope:
    """Return what a step from x goes by."""
    free = objective.free(x, here.gradient)
    # Where a variance heads for zero its information vanishes faster than its curvature, which is then
    # the size of the gradient. Adding that also damps long steps, and fades near an interior maximum.
    damping = jnp.abs(here.gradient + objective.penalty * x / objective.spread**2) / 2
    curvature = jnp.where(free[:, None] & free[None], here.information, 0) + jnp.diag(jnp.where(free, damping, 1))
    return Slope(jnp.where(free, here.gradient, 0), curvature)


@jax.jit  # so that `init` and `step` share one trace
def _evaluate(objective: AbstractObjective, x: Array, start: Any) -> Evaluation:
    return objective(x, start)


def unpadded(found: Estimate, data: Data) -> Estimate:
    """Return the estimate for the data as it was."""
    count = 0 if data.covariates is None else data.covariates.shape[1]
    if (posterior := found.posterior.with_columns(count)).working is not None:
        posterior = replaced(posterior, working=posterior.working.head(len(data.response), len(data.coords)))
    sway = None if found.sway is None else found.sway[:count, :count]
    return replaced(found, model=with_columns(found.model, count), posterior=posterior, sway=sway)
