"""Fitting a model with neighbours and a family: the climbs of Gaussian data, on stand-ins that settle as they go."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxfrk.engines.neighbours.conditioned import ByNeighbours
from jaxfrk.engines.neighbours.model import Vecchia
from jaxfrk.engines.neighbours.propagation import Pieces, StandIns
from jaxfrk.engines.neighbours.with_family import ByPropagation, has_settled, left_out_of
from jaxfrk.families.tilted import prepare_match
from jaxfrk.fitting.neighbours import SLACK, Climbs, Stage
from jaxfrk.inference.climbing import Climbed, climb
from jaxfrk.inference.loop import AbstractMethod, Estimate, Status
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data

SETTLED = 0.01  # the change of the stand-ins, at the fitted parameters
# Stand-ins follow the parameters, so the likelihood is some times flatter than their own information says, and more is
# left to gain than a step predicts. A last climb divides its tolerance by this.
FLATTER = 4


def estimate_by_propagation(
    starts: Sequence[Vecchia], data: Data, method: AbstractMethod, report: Callable[[int, float], None]
) -> Estimate:
    """Go on from the best of some starts, and end with stand-ins that have settled for all the data."""
    given = ByPropagation(starts[0], data)
    prepare_match(Pieces.of(given.model, given.dtype).family, given.rows)
    climbs = PropagatingClimbs(given, method, report)
    stage = climbs.from_best(starts)
    if stage.end.estimate.status == Status.NOT_FINITE:
        return stage.end.estimate
    stage = climbs.last(climbs.until_settled(stage))
    model, estimate, propagation = stage.model, stage.end.estimate, given.propagation(stage.guide)
    assert stage.end.stand_ins is not None
    sweep = propagation.settled(Pieces.of(model, given.dtype), stage.end.stand_ins, SETTLED)
    posterior = given.posterior_given(model, propagation, sweep.stand_ins)
    unsettled = estimate.status == Status.CONVERGED and not has_settled(sweep)
    return replaced(
        estimate,
        model=replaced(model, beta=posterior.beta),
        posterior=posterior,
        log_likelihood=np.asarray(sweep.solved.at_posterior + sweep.correction),
        status=np.int32(Status.UNSETTLED) if unsettled else estimate.status,
        left_out=left_out_of(given.trend, sweep.cavities, sweep.stand_ins),
    )


class PropagatingClimbs(Climbs):
    """A climb from a start begins with the first stand-ins, and any other with those of the climb before it."""

    tiled_blocks, same_shape = (64, 256), 2.5

    def __init__(self, given: ByPropagation, method: AbstractMethod, report: Callable[[int, float], None]):
        super().__init__(given.unmeasured, method, report)
        self._with_family = given
        self._first: StandIns | None = None

    def _climb(
        self,
        start: Vecchia,
        guide: ByNeighbours,
        blocks: np.ndarray,
        before: Climbed | None,
        is_short: bool,
        enough: float,
    ) -> Climbed:
        # A sample of the blocks knows the trend well enough, but not each level of an effect.
        propagation = self._with_family.propagation(guide, None if start.basis.size else blocks)
        self._first = self._first or self._with_family.first_stand_ins(propagation)
        stand_ins = self._first if before is None else before.stand_ins
        slack, enough = (SLACK[0], enough) if is_short else (SLACK[1] / FLATTER, enough / FLATTER)
        return climb(self._method, start, propagation, blocks, before, slack, enough, stand_ins)

    @property
    def _begins_short(self) -> bool:
        return True

    def _merit(self, stage: Stage) -> float:
        assert stage.end.stand_ins is not None
        pieces = Pieces.of(stage.model, self._with_family.dtype)
        sweep = self._with_family.propagation(stage.guide).sweep(pieces, stage.end.stand_ins)
        return float(np.nan_to_num(sweep.solved.at_posterior + sweep.correction, nan=-np.inf))

    def _last_count(self, stage: Stage) -> int:
        return self._many
