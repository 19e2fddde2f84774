"""The objective of a model with neighbours, from the sums, the gradient and the information of its blocks."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from jaxfrk.engines.neighbours.covariance import Covariance
from jaxfrk.engines.neighbours.likelihood import FAR_APART, whiten
from jaxfrk.engines.neighbours.model import Vecchia
from jaxfrk.engines.neighbours.score import Score, score
from jaxfrk.engines.neighbours.sites import OrderedSites
from jaxfrk.engines.neighbours.trend import Solved, second_moments, solve_trend
from jaxfrk.inference.objective import AbstractObjective, Evaluation
from jaxfrk.kernels.abstract import has_part
from jaxfrk.kernels.parameters import Parameters
from jaxfrk.kernels.scales import Scales
from jaxfrk.linalg.arrays import AnyArray, einsum, matmul, namespace
from jaxfrk.linalg.decompositions import inverse_cholesky
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data
from jaxfrk.models.posterior import Posterior
from jaxfrk.priors.abstract import AbstractPrior, dense_precision

_NOISE_SPREAD = 5.0  # wide, so that the nugget can fall to rounding level


class Measured(NamedTuple):
    """What two passes over some blocks find at one value of the parameters.

    Attributes:
        solved: With β padded, and measured from its start.
        units: Those of the parameters that the `score` is in.
    """

    solved: Solved
    score: Score
    units: Float[AnyArray, " k"]


def measure_blocks(
    covariance: Covariance,
    prior: AbstractPrior,
    sites: OrderedSites,
    blocks: Int[AnyArray, "k m"],
    tile: int,
    restricted: Any,
) -> Measured:
    """Whiten the blocks, solve for the coefficients, and with those find the gradient."""
    totals, repeats, errors = whiten(covariance, sites, blocks, tile)[0], sites.repeats, covariance.noise[1:]
    xp, share = namespace(totals, restricted), totals.count / sites.count.astype(errors.dtype)
    solved = solve_trend(prior, totals.with_repeats(repeats, covariance, share), False)
    moments = second_moments(solved.posterior, restricted)
    gradient, information = score(covariance, sites, blocks, tile, moments)
    others, squares = (len(gradient) - len(errors), 0), xp.sum(moments[None] * repeats.scatter, axis=(1, 2))
    gradient += xp.pad(share * (squares / errors - repeats.count) / 2, others)
    information += xp.diag(xp.pad(share * repeats.count / 2, others))
    return Measured(solved, Score(gradient, information), covariance.units)


class VecchiaObjective(AbstractObjective):
    """x holds the parameters of the kernel, the noise and the prior, and β is profiled out.

    The penalty includes what integrating β out would add, so that by default this is the restricted likelihood.

    Attributes:
        start: The model, without its kernel.
        blocks: The ranks of their sites, or else what they `Measured` at the one x where it is evaluated next.
        slack: A factor on the tolerance.
    """

    start: Vecchia
    kernel: Parameters
    sites: OrderedSites
    blocks: Int[AnyArray, "k m"] | Measured
    row_count: Any
    spread: Float[Array, " k"]
    penalty: Float[Array, ""]
    slack: Any
    well_informed: ClassVar[bool] = True

    def __init__(self, plan: Any, start: Vecchia, data: Data | OrderedSites, penalty: Any, slack: Any = 1.0):
        self.sites = OrderedSites.of(start, data) if isinstance(data, Data) else data
        self.start, self.kernel, self.blocks = replaced(start, kernel=None), Parameters(start.kernel), plan
        of_noise = [np.full(np.shape(leaf), _NOISE_SPREAD) for leaf in jax.tree.leaves(start.noise)]
        others = of_noise, start.family and start.family.spread()
        spreads, dtype = jax.tree.leaves((self.kernel.spread, others, start.prior.spread())), self.sites.columns.dtype
        xp = namespace(penalty, spreads)
        self.spread = xp.concatenate([xp.ravel(each) for each in spreads]).astype(dtype)
        self.row_count = (plan[:, -start.tile :] >= 0).sum().astype(dtype)
        self.penalty, self.slack = xp.asarray(penalty, dtype), namespace(slack).asarray(slack, dtype)

    @property
    def rows(self) -> Array | int:
        return self.row_count

    @property
    def leeway(self) -> Array | float:
        return self.slack * super().leeway

    def model(self, x: Float[Array, " k"]) -> Any:
        start, count = self.start, len(self.kernel.places)
        origin, rebuild = ravel_pytree((start.noise, start.family, start.prior))
        noise, family, prior = rebuild((origin + x[count:]).astype(origin.dtype))
        return replaced(start, kernel=self.kernel.moved(x[:count]), noise=noise, family=family, prior=prior)

    def cost(self, x: Float[Array, " k"]) -> Float[Array, ""]:
        variances = np.array([name == "log_variance" for name in self.kernel.names], x.dtype)
        return super().cost(x) - self.penalty * jnp.sum(self.reward(x[: len(variances)]) * variances)

    def reward(self, moves: Float[Array, " k"]) -> Float[Array, " k"]:
        """Return what keeps each variance from vanishing, given how far its log has moved. See `adjustment`."""
        return moves

    def unnamed(self) -> np.ndarray:
        """Mark one of the two weights behind each smoothness of `Scales`."""
        weights = np.array([name == "logit_smoothness" for name in self.kernel.names], bool)
        return weights & (weights.cumsum() % 2 == 1) & has_part(self.kernel.start.kernel(), Scales)

    def concluded(self, x: Float[Array, " k"], best: Evaluation) -> tuple[Any, Any, Array | bool]:
        model, posterior = self.model(x), best.posterior
        if not isinstance(self.blocks, Measured) and len(self.sites.columns) > FAR_APART:
            covariance = Covariance.of(model.kernel, model.noise, x.dtype)
            totals = whiten(covariance, self.sites, self.blocks, model.tile)[0]
            totals = totals.with_repeats(self.sites.repeats, covariance)
            posterior = solve_trend(model.prior, totals, True).around(model.beta).posterior
        return replaced(model, beta=posterior.beta), posterior, True

    def __call__(self, x: Float[Array, " k"], start: None = None) -> Evaluation:
        def flat(x: Array) -> tuple[Array, tuple[Covariance, AbstractPrior]]:
            covariance = Covariance.of((model := self.model(x)).kernel, model.noise, x.dtype)
            floats = covariance.kernel.values, covariance.noise, ravel_pytree(model.family)[0].astype(x.dtype)
            return jnp.concatenate(floats), (covariance, model.prior)

        slopes, (covariance, prior) = jax.jacfwd(flat, has_aux=True)(x)
        if not isinstance(measured := self.blocks, Measured):
            measured = measure_blocks(covariance, prior, self.sites, measured, self.start.tile, self.penalty)
        solved, (cost, pull) = measured.solved.around(self.start.beta), jax.value_and_grad(self.cost)(x)
        slopes /= measured.units[:, None]
        gradient = matmul(measured.score.gradient, slopes) - pull
        # The floats of a kernel can cancel each other, and rounding must not leave a direction with less than none.
        of_floats = measured.score.information
        of_floats += jnp.diag(len(of_floats) * jnp.finfo(x.dtype).eps * jnp.diag(of_floats))
        information = matmul(slopes.T, matmul(of_floats, slopes)) + jnp.diag(self.penalty / self.spread**2)
        if count := ravel_pytree(prior)[0].size:
            of_prior = _score_of_prior(prior, measured.solved.posterior, self.penalty)
            gradient = gradient.at[-count:].add(of_prior.gradient)
            information = information.at[-count:, -count:].add(of_prior.information)
        return Evaluation(
            value=solved.at_posterior + self.penalty * solved.restriction - cost,
            gradient=gradient,
            information=information,
            log_likelihood=jnp.asarray(solved.at_posterior),
            posterior=solved.posterior,
        )


def _score_of_prior(prior: AbstractPrior, posterior: Posterior, restricted: Any) -> Score:
    """Return the gradient and the Fisher information in the parameters of the prior of a basis."""
    values, rebuild = ravel_pytree(prior)
    slopes, precision = jax.jacfwd(lambda values: (dense_precision(rebuild(values)),) * 2, has_aux=True)(values)
    root = inverse_cholesky(precision)
    covariance, expected = matmul(root.T, root), second_moments(posterior, restricted)[: prior.size, : prior.size]
    learnt = einsum("ab,bck->kac", covariance - posterior.covariance, slopes)
    return Score(einsum("ab,abk->k", covariance - expected, slopes) / 2, einsum("jab,kba->jk", learnt, learnt) / 2)
