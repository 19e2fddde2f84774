"""The objective of a model with neighbours and a family, by expectation propagation.

Once the stand-ins have settled, the gradient in the parameters of the field is that of their own Gaussian likelihood.
That in the family's parameters is the gradient of the rows' densities given their cavities.
"""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfrk.engines.neighbours.model import Vecchia
from jaxfrk.engines.neighbours.propagation import Pieces, Propagation, StandIns, Sweep
from jaxfrk.engines.neighbours.score import Score
from jaxfrk.engines.neighbours.sites import OrderedSites, summed_by
from jaxfrk.engines.neighbours.with_family import ByPropagation, has_settled, tolerance_for
from jaxfrk.inference.neighbours import Measured, VecchiaObjective, measure_blocks
from jaxfrk.inference.objective import Evaluation
from jaxfrk.linalg.arrays import AnyArray, matmul, namespace, product
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data

_DOUBT = 2.0  # how far a step may seem to descend and still be taken, since the stand-ins lag behind it
_TAIL, _TIMES = 0.05, 10.0  # the prior probability that a field's sd is over this many times its starting value


class _Last(NamedTuple):
    """The best point so far, and any stand-ins there."""

    x: Float[Array, " k"]
    value: Float[Array, ""]
    gradient: Float[Array, " k"]
    stand_ins: StandIns | None


def measure_sweep(
    propagation: Propagation,
    pieces: Pieces,
    sweep: Sweep,
    sites: OrderedSites,
    blocks: Int[AnyArray, "k m"],
    restricted: Any,
) -> Measured:
    """Score some blocks of stand-ins, and append the family's parameters, for the same share of the rows."""
    solved, score, units = measure_blocks(pieces.covariance, pieces.prior, sites, blocks, propagation.tile, restricted)
    if not sweep.matched.by_family.shape[1]:
        return Measured(solved, score, units)
    xp, dtype = namespace(score, sweep.matched), score.gradient.dtype
    share = ((blocks[:, -propagation.tile :] >= 0).sum() / sites.count).astype(dtype)
    (mean, variance, _, site_precision), (precision, pull) = sweep.cavities, sweep.stand_ins
    by_row = xp.column_stack([(pull - precision * mean) / (1 + precision * variance), sweep.matched.by_family])
    by_site = summed_by(sites.rank, by_row * propagation.counted[:, None], len(site_precision))
    # A dispersion trades off against the field much as a nugget does, and the blocks know how. So the part of the
    # family's score that goes with a nugget's takes its information from there.
    of_nugget = xp.where(sites.rows.label < 0, 0, (by_site[:, 0] ** 2 - site_precision) * sites.rows.fine_scale / 2)
    slopes = product(of_nugget, by_site[:, 1:]) / xp.maximum(xp.sum(of_nugget**2), xp.finfo(dtype).tiny)
    rest = by_site[:, 1:] - of_nugget[:, None] * slopes[None]
    across = xp.outer(score.information[-2], slopes / units[-2])
    own = xp.outer(across[-2], slopes / units[-2]) + share * product(rest.T, rest)
    gradient = xp.concatenate([score.gradient, share * by_site[:, 1:].sum(axis=0)])
    information = xp.block([[score.information, across], [across.T, own]])
    return Measured(solved, Score(gradient, information), xp.concatenate([units, xp.ones_like(slopes)]))


class PropagatedObjective(VecchiaObjective):
    """x also holds the family's parameters.

    The cavities and the blocks are two approximations, so their likelihood has not quite this gradient. The `value` is
    therefore summed from the gradients along the way, and can only tell whether a step went too far.
    """

    data: Data | None
    propagation: Propagation | None
    first: StandIns | None
    well_informed: ClassVar[bool] = False

    def __init__(self, plan: Any, start: Vecchia, data: Data | OrderedSites, penalty: Any, slack: float = 1.0):
        self.data = self.propagation = self.first = None
        if isinstance(data, Data):
            given = ByPropagation(start, data)
            self.data, self.propagation = data, given.propagation(blocks=plan)
            self.first, data = given.first_stand_ins(self.propagation), self.propagation.sites
        super().__init__(plan, start, data, penalty, slack)

    def reward(self, moves: Float[Array, " k"]) -> Float[Array, " k"]:
        """Also hold each back with an exponential prior on its root, since separable presences would not."""
        return jax.nn.log_sigmoid(moves) + math.log(_TAIL) / _TIMES * jnp.exp(moves / 2)

    def warm_start(self, best: Evaluation | None) -> _Last:
        if best is None:
            return _Last(0 * self.spread, 0 * self.penalty, 0 * self.spread, self.first)
        x, stand_ins = best.traces
        if stand_ins is not None:  # they are zeros before the first step
            stand_ins = jax.tree.map(lambda *both: jnp.where(stand_ins.precision > 0, *both), stand_ins, self.first)
        return _Last(x, best.value, best.gradient, stand_ins)

    def differentiable(self, x: Float[Array, " k"], here: Evaluation) -> Evaluation:
        return self(x, self.warm_start(here))

    def concluded(self, x: Float[Array, " k"], best: Evaluation) -> tuple[Any, Any, Array | bool]:
        model = self.model(x)
        if self.propagation is None or self.data is None:
            return replaced(model, beta=best.posterior.beta), best.posterior, True
        stand_ins = best.traces[1]
        posterior = ByPropagation(model, self.data).posterior_given(model, self.propagation, stand_ins)
        settled = has_settled(self.propagation.sweep(Pieces.of(model, x.dtype), stand_ins))
        return replaced(model, beta=posterior.beta), posterior, settled

    def __call__(self, x: Float[Array, " k"], start: Any = None) -> Evaluation:
        if self.propagation is None:
            here, stand_ins = super().__call__(x), None
        else:
            pieces, blocks = Pieces.of(self.model(x), x.dtype), self.propagation.blocks
            sweep = self.propagation.settled(pieces, start.stand_ins, tolerance_for(x.dtype))
            measured = measure_sweep(self.propagation, pieces, sweep, sweep.sites, blocks, self.penalty)
            stand_ins = sweep.stand_ins
            here = VecchiaObjective.__call__(replaced(self, blocks=measured), x)
            here = replaced(here, log_likelihood=here.log_likelihood + sweep.correction)
        gained = matmul(start.gradient + here.gradient, x - start.x) / 2
        gained = jnp.where(gained < -_DOUBT, gained, jnp.maximum(gained, 0))
        return replaced(here, value=start.value + gained, traces=(x, stand_ins))
