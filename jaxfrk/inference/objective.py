"""The penalised likelihood of the variance parameters."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from jaxfrk.engines.lattices.design import Design
from jaxfrk.engines.lattices.model import Model
from jaxfrk.engines.lattices.plan import FactoredPrior, Plan
from jaxfrk.engines.lattices.sites import Sites
from jaxfrk.engines.lattices.solving import solve
from jaxfrk.inference.ascent import ascend
from jaxfrk.inference.residuals import AbstractResiduals, Reweighted, Squares, prepare
from jaxfrk.linalg.arrays import einsum, matmul
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data, trend_columns
from jaxfrk.priors.surface import Surface

LIMIT = 6.0  # spreads that a parameter may move from its starting value
_DOUBLING = 2000  # rows
MOST_PARAMETERS = 2100  # of a prior, for a curvature matrix: an unstructured one on 64 functions
ASCENT_STEPS = 12  # within one M-step


class Evaluation(eqx.Module):
    """Everything that one factorisation tells about one point.

    Attributes:
        value: The penalised log-likelihood.
        information: The average of its observed and expected information, in the terms that need no trace.
        traces: With `squares`, the E-step: the expectation of η'Tₜη for each term of the prior.
    """

    value: Float[Array, ""]
    gradient: Float[Array, " k"]
    information: Float[Array, "k k"]
    log_likelihood: Float[Array, ""]
    posterior: Any
    traces: Any = None
    squares: Squares | None = None


class Pull(NamedTuple):
    """Σ `along` · Φ `coefficients` − Σ `weight` diag(Φ `covariance` Φ') / 2 has the likelihood's derivative in Φ."""

    coefficients: Float[Array, "r c"]
    along: Float[Array, "sites c"]
    covariance: Float[Array, " entries"]
    weight: Float[Array, " sites"]


class AbstractObjective(eqx.Module):
    """A function of x: how far the parameters have moved from their starting values.

    The penalty is `penalty` Σ (x / spread)² / 2, and x is kept within `LIMIT` spreads of zero.

    Attributes:
        well_informed: Whether the information is near enough to the curvature for plain scoring steps.
    """

    spread: eqx.AbstractVar[Float[Array, " k"]]
    penalty: eqx.AbstractVar[Float[Array, ""]]
    well_informed: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def rows(self) -> Array | int:
        """The number of measurements."""

    @abc.abstractmethod
    def model(self, x: Float[Array, " k"]) -> Model:
        """Return the model at x."""

    @abc.abstractmethod
    def __call__(self, x: Float[Array, " k"], start: Any) -> Evaluation:
        """Evaluate at x."""

    @abc.abstractmethod
    def unnamed(self) -> np.ndarray:
        """Mark those of the first parameters that the model does not describe."""

    @property
    def leeway(self) -> Array | float:
        """What multiplies a method's tolerance."""
        return 1 + self.rows / _DOUBLING

    def probed(self) -> np.ndarray:
        """Return the parameters along which the curvature is measured, once the search has converged."""
        return np.zeros(0, int)

    def sway(self, information: Float[Array, "k k"]) -> Float[Array, "p p"] | None:
        """Return what the uncertainty of the other parameters adds to the covariance of β, if it is one of them."""
        return None

    def maximised(self, x: Float[Array, " k"], here: Evaluation) -> Float[Array, " k"]:
        """Return the result of an M-step from x."""
        raise ValueError("EM needs Gaussian data. Use gradient steps.")

    def differentiable(self, x: Float[Array, " k"], here: Evaluation) -> Evaluation:
        """Repeat an evaluation at x, in a form that reverse-mode derivatives pass through."""
        return self(x, None)

    def concluded(self, x: Float[Array, " k"], best: Evaluation) -> tuple[Model, Any, Array | bool]:
        """Return the fitted model, its posterior, and whether that was found."""
        return replaced(self.model(x), beta=best.posterior.beta), best.posterior, True

    def warm_start(self, best: Evaluation | None) -> Any:
        """Return where any inner search should start, given the best evaluation so far."""
        return None

    def clip(self, x: Float[Array, " k"]) -> Float[Array, " k"]:
        """Return the nearest point within the bounds."""
        return jnp.clip(x, -LIMIT * self.spread, LIMIT * self.spread)

    def free(self, x: Float[Array, " k"], gradient: Float[Array, " k"]) -> Bool[Array, " k"]:
        """Mark the parameters that the gradient does not press against a bound."""
        return x * jnp.sign(gradient) < LIMIT * self.spread

    def cost(self, x: Float[Array, " k"]) -> Float[Array, ""]:
        """Return the penalty."""
        return self.penalty * jnp.sum((x / self.spread) ** 2) / 2


def marks(parameters: Any, values: Mapping[str, float], others: float = 0) -> np.ndarray:
    """Return one number for each parameter, by the name of its leaf."""
    leaves = jax.tree.leaves_with_path(parameters)
    names = (jax.tree_util.keystr(path[-1:], simple=True) for path, _ in leaves)
    return np.repeat([values.get(name, others) for name in names], [np.size(leaf) for _, leaf in leaves])


def adjustment(parameters: Any, x: Float[Array, " k"]) -> Float[Array, ""]:
    """Return the log of the product of the variances among these first parameters, up to a constant.

    The likelihood times that product has no maximum at which a variance that the data hardly show has vanished. It
    makes up for what intervals lose by taking the estimates as known (Li and Lahiri, 2010).
    """
    signs = marks(parameters, {"log_variance": 1, "log_precision": -1})
    return jnp.sum(x[: len(signs)] * signs.astype(x.dtype))


class AbstractPlannedObjective(AbstractObjective):
    """The objective of a `Model`, whose basis and prior have a plan."""

    plan: eqx.AbstractVar[Plan]
    start: eqx.AbstractVar[Model]

    @abc.abstractmethod
    def moved(self, data: Data) -> Self:
        """Return the objective for the same measurements at other points."""

    @abc.abstractmethod
    def pulled(self, x: Float[Array, " k"], start: Any) -> tuple[Evaluation, Pull]:
        """Evaluate a `moved` objective at x, with what a derivative in the points needs."""

    def unnamed(self) -> np.ndarray:
        parts = jax.tree.leaves(self.start.prior, is_leaf=lambda part: isinstance(part, Surface))
        return np.concatenate(
            [
                np.arange(len(part.weights)) >= len(part.names)
                if isinstance(part, Surface)
                else np.zeros(part.size, bool)
                for part in parts
            ]
        )


class Objective(AbstractPlannedObjective):
    """For Gaussian data. x holds the parameters of the prior and the noise, and β is profiled out."""

    plan: Plan
    start: Model
    residuals: AbstractResiduals
    spread: Float[Array, " k"]
    penalty: Float[Array, ""]
    well_informed: ClassVar[bool] = True

    def __init__(self, plan: Plan, start: Model, data: Data, penalty: Float[Array, ""] | float):
        self.plan, self.start = plan, start
        self.residuals = prepare(start, plan, data)
        dtype = jnp.result_type(*jax.tree.leaves(start.prior))
        self.spread = ravel_pytree((start.prior.spread(), start.noise.spread()))[0].astype(dtype)
        self.penalty = jnp.asarray(penalty, dtype)

    @property
    def rows(self) -> Array | int:
        return self.residuals.rows

    def model(self, x: Float[Array, " k"]) -> Model:
        origin, rebuild = ravel_pytree((self.start.prior, self.start.noise))
        prior, noise = rebuild(origin + x)
        return replaced(self.start, prior=prior, noise=noise)

    def moved(self, data: Data) -> Self:
        return replaced(self, residuals=Reweighted(data))

    def pulled(self, x: Float[Array, " k"], start: None) -> tuple[Evaluation, Pull]:
        assert isinstance(self.residuals, Reweighted)
        here, model, data = self(x), self.model(x), self.residuals.data
        sites, mean = Sites(model.noise, data), here.posterior.mean[:, None]
        smooth = Design(model.basis, self.plan.pattern, data.coords).times(mean)
        along = sites.weight[:, None] * (sites.means(trend_columns(data, here.posterior.beta)[:, -1:]) - smooth)
        return here, Pull(mean, along, here.posterior.covariance, sites.weight)

    def expected(
        self, x: Float[Array, " k"], traces: Float[Array, " terms"], squares: Squares, near: FactoredPrior | None = None
    ) -> Float[Array, ""]:
        """Return the penalised expectation of log p(Z, η, ξ), up to a constant: what an M-step maximises.

        With the prior factorised at x, nothing is factorised again, and only the first derivative is right.
        """
        model = self.model(x)
        log_det = self.plan.prior_log_det(model.prior) if near is None else near.log_det(model.prior)
        prior = (log_det - matmul(model.prior.coefficients(), traces)) / 2
        return prior + squares.expected_log_density(model.noise) - self.cost(x)

    def maximised(self, x: Float[Array, " k"], here: Evaluation) -> Float[Array, " k"]:
        squares = here.squares
        assert squares is not None
        return ascend(lambda x: self.expected(x, here.traces, squares), x, LIMIT * self.spread, ASCENT_STEPS)

    def __call__(self, x: Float[Array, " k"], start: None = None) -> Evaluation:
        model, plan = self.model(x), self.plan
        sums, factored = self.residuals.sums(model, plan), plan.factor_prior(model.prior)
        solution = solve(plan, model, sums, self.residuals.coords)
        posterior, factor = solution.posterior, solution.factor
        log_likelihood = sums.log_density(solution.log_det - factored.log_det(model.prior), solution.quadratic)

        coefficients = model.prior.coefficients()
        slopes = jax.jacfwd(lambda x: self.model(x).prior.coefficients())(x)[:, : ravel_pytree(model.prior)[0].size]
        pulls = plan.prior.times(jnp.column_stack([slopes, coefficients]), posterior.mean)
        squares, sensitivity = self.residuals.expect(model, plan, sums, solution, pulls[:, -1])
        traces = plan.prior.traces(solution.inverse, posterior.mean, len(coefficients))

        # The average information is V'Σ_Z⁻¹V / 2, where column j of V is (∂Σ_Z/∂θⱼ) Σ_Z⁻¹e.
        by_prior = factored.whiten(pulls[:, :-1])
        padded = jnp.pad(pulls[:, :-1], [(0, len(solution.multipliers)), (0, 0)])
        by_posterior = factor.forward(jnp.concatenate([padded, sensitivity.cross], axis=1))
        information = block_diag(einsum("ra,rb->ab", by_prior, by_prior), sensitivity.square)
        information = (information - factor.inner(by_posterior)) / 2

        return Evaluation(
            value=log_likelihood - self.cost(x),
            gradient=jax.jacfwd(self.expected)(x, traces, squares, factored),  # Fisher's identity
            information=information + jnp.diag(self.penalty / self.spread**2),
            log_likelihood=log_likelihood,
            posterior=posterior,
            traces=traces,
            squares=squares,
        )
