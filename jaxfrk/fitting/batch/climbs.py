"""The climbs of a batch. Each member takes those that `fitting/neighbours.py` would give it alone.

The device does a stage for all the members that need it, and the host only decides which those are.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfrk.engines.neighbours.propagation import MOST_SWEEPS
from jaxfrk.engines.neighbours.sites import GivenSites, OrderedSites
from jaxfrk.engines.neighbours.trend import Solved
from jaxfrk.fitting.batch import stages
from jaxfrk.fitting.batch.members import Variances
from jaxfrk.fitting.batch.stages import Ended, Measurements, Plan, Swept
from jaxfrk.fitting.neighbours import ENOUGH, LEAD, MOST_SEARCHES, SLACK, UNCHANGED, Climbs, change_of_shape
from jaxfrk.fitting.propagation import FLATTER, SETTLED, PropagatingClimbs
from jaxfrk.fitting.weak_rows import WIDE, Trial, as_noise
from jaxfrk.inference.checkpoints import Checkpoint
from jaxfrk.inference.loop import AbstractMethod, Status
from jaxfrk.kernels.parameters import FlatKernel, Parameters
from jaxfrk.kernels.scales import Scales
from jaxfrk.linalg.stacks import Runner, picked, put, stacked, unstacked
from jaxfrk.linalg.static import replaced


class Stage(NamedTuple):
    """A stack of climbs: their starts, the kernels that chose their blocks, those blocks, and their ends."""

    start: Variances
    guide: FlatKernel
    plan: Plan
    end: Ended

    @property
    def fitted(self) -> Variances:
        """The parameters at the ends."""
        return Variances(replaced(self.guide, values=self.end.kernel), self.end.noise, self.end.family)

    @property
    def is_finite(self) -> np.ndarray:
        """Mark the climbs whose likelihood was finite."""
        return np.asarray(self.end.estimate.status) != Status.NOT_FINITE


class BatchClimbs:
    """The climbs of some members of one kind.

    Args:
        run: What runs the stages.
        given: The stack of the members' data.
        measurements: That of their rows, if they have a family.
        starts: For each member, its start and any rivals.
        method: That of the climbs.
        sizes: The `tile` and the `neighbours` of their blocks.
    """

    def __init__(
        self,
        run: Runner,
        given: GivenSites,
        measurements: Measurements | None,
        starts: Sequence[Sequence[Variances]],
        method: AbstractMethod,
        sizes: dict[str, int],
    ):
        self._run, self.measurements, self._method, self._sizes = run, measurements, method, sizes
        self._everyone, self._tile, self._dtype = np.arange(len(starts)), sizes["tile"], given.measured.dtype
        self._owner, self._rival = np.array([(k, j) for k, own in enumerate(starts) for j in range(len(own))]).T
        self._starts, self._kernel = stacked([start for own in starts for start in own]), starts[0][0].kernel.kernel()
        self._parameters = len(Parameters(self._kernel).places)
        self._others = sum(map(np.size, jax.tree.leaves(starts[0][0][1:])))  # those of the noise and the family
        self.sites, self._first = run(stages.ordered, given, picked(self._starts, self._rival == 0), measurements)
        self._prepare()

    def from_best(self) -> Stage:
        """Climb from each start, and keep a member's first unless another clearly wins."""
        owner, rival, guide = self._owner, self._rival, self._starts.kernel
        # The first guides follow from the sites alone, so members at the same sites share their plans.
        known, points = dict[bytes, int](), self.sites.rows.points
        twin = np.array(
            [
                known.setdefault(x.tobytes() + n.tobytes(), len(known))
                for x, n in zip(points, self.sites.count, strict=True)
            ]
        )
        _, first, same = np.unique(twin[owner] * (rival.max() + 1) + rival, return_index=True, return_inverse=True)
        plan = picked(self._planned(owner[first], picked(guide, first)), same)
        stage = self._climbed(owner, self._starts, guide, plan)
        merit, rivalled = np.where(stage.is_finite, stage.end.value, -np.inf), np.bincount(owner)[owner] > 1
        if self.measurements is not None and (rivalled := rivalled & stage.is_finite).any():
            swept = self._swept(owner[rivalled], picked(stage, rivalled), 0.0, 1)[0]
            merit[rivalled] = np.nan_to_num(swept.log_likelihood, nan=-np.inf)
        best_first = np.lexsort([-(merit - LEAD * (rival > 0)), owner])
        return picked(stage, best_first[rival == 0])

    def until_settled(self, stage: Stage) -> None:
        """Choose the neighbours again by the metrics that the climbs have found, and climb on, until those stay."""
        same_shape = (Climbs if self.measurements is None else PropagatingClimbs).same_shape
        for search in range(1, MOST_SEARCHES + 1):
            which = np.flatnonzero(stage.is_finite & (change_of_shape(*stage.end.shapes[:2]) >= same_shape))
            if not len(which):
                break
            end = picked(stage.end, which)
            start = picked(stage.start, which)._replace(kernel=replaced(stage.guide, values=end.restart))
            plan = self._planned(which, guide := replaced(stage.guide, values=end.searching))
            waits = search == MOST_SEARCHES and self.measurements is not None  # for the last climb
            put(
                stage, which, Stage(start, guide, plan, end) if waits else self._climbed(which, start, guide, plan, end)
            )

    def concluded(self, stage: Stage, may_widen: bool) -> tuple[Solved, np.ndarray]:
        """Return the posteriors of Gaussian members, and mark those whose weak rows have got wide blocks."""
        solved, trial = self._solved(self._everyone, stage.fitted, stage.plan.blocks, self._tile)
        if may_widen and len(which := self._without_idle_scale(stage, trial)):
            own = picked(stage, which)
            put((solved, trial), which, self._solved(which, own.fitted, own.plan.blocks, self._tile))
        is_weak = trial.is_weak & stage.is_finite & may_widen
        is_reshaped = change_of_shape(stage.end.shapes[0], stage.end.shapes[2]) >= UNCHANGED
        for chosen, sizes in (is_weak, WIDE), (is_reshaped & stage.is_finite & ~is_weak, self._sizes):
            if len(which := np.flatnonzero(chosen)):
                fitted = picked(stage.fitted, which)
                blocks = self._planned(which, fitted.kernel, sizes).blocks
                put(solved, which, self._solved(which, fitted, blocks, sizes["tile"])[0])
        return solved, is_weak

    def pulled(self, stage: Stage) -> Iterator[tuple[np.ndarray, Solved]]:
        """Yield, for each Gaussian member, what leaving out its rows needs."""
        for part in self._run.in_parts(stages.pulled, stage.fitted, self.sites):
            yield from unstacked(part)

    def settled(self, stage: Stage) -> tuple[Solved, Swept]:
        """Take the last climbs of members with a family, and return their posteriors from settled stand-ins."""
        if len(which := np.flatnonzero(stage.is_finite)):
            start, guide, plan, end = picked(stage, which)
            put(stage, which, self._climbed(which, start, guide, plan, end, is_last=True))
        swept, sites = self._swept(self._everyone, stage, SETTLED, MOST_SWEEPS)
        return self._run(stages.solved, stage.fitted, sites, stage.plan.blocks, tile=self._tile)[0], swept

    def _prepare(self) -> None:
        """Begin to compile the stages that every batch needs. Each compiles while the next is traced."""
        run, sites, start, none = self._run, self.sites, self._starts, self._everyone[:0]
        options = self._sizes | {"halos": self.measurements is not None}
        plan = run.prepare(stages.planned, start.kernel, sites.rows.points, sites.count, **options).shapes
        before, goal = self._begun(none), self._goal(none, 1.0, 0.0)
        arguments = start, start.kernel, sites, self.measurements, plan, before, goal
        run.prepare(stages.climbed, *arguments, method=self._method, tile=self._tile)
        run.prepare(stages.solved, start, sites, plan.blocks, tile=self._tile)
        if self.measurements is None:
            run.prepare(stages.pulled, start, sites)
        else:
            run.prepare(stages.swept, start, sites, self.measurements, plan, self._first, goal, tile=self._tile)

    def _planned(self, which: np.ndarray, guide: FlatKernel, sizes: dict[str, int] | None = None) -> Plan:
        points, count = picked((self.sites.rows.points, self.sites.count), which)
        options = (sizes or self._sizes) | {"halos": self.measurements is not None}
        return self._run(stages.planned, guide, points, count, **options)

    def _climbed(
        self,
        which: np.ndarray,
        start: Variances,
        guide: FlatKernel,
        plan: Plan,
        before: Ended | None = None,
        is_last: bool = False,
    ) -> Stage:
        """Climb for some members, from the ends of other climbs or else from the starts."""
        if self.measurements is None:
            goal = self._goal(which, SLACK[1], 0.0)
        else:
            goal = self._goal(which, *((SLACK[1] / FLATTER, 0.0) if is_last else (SLACK[0], ENOUGH * self._parameters)))
        begun = self._begun(which) if before is None else (before.x, before.stand_ins)
        arguments = start, guide, *picked((self.sites, self.measurements), which), plan, begun, goal
        options: dict[str, Any] = {"method": self._method, "tile": self._tile}
        checkpoint = Checkpoint("climbs", which)
        if (end := checkpoint.load(self._run.prepare(stages.climbed, *arguments, **options).shapes)) is None:
            checkpoint.save(end := self._run(stages.climbed, *arguments, **options))
        return Stage(start, guide, plan, end)

    def _begun(self, which: np.ndarray) -> tuple[np.ndarray, Any]:
        """Return the x and any stand-ins with which a climb from a start begins."""
        return np.zeros((len(which), self._parameters + self._others), self._dtype), picked(self._first, which)

    def _goal(self, which: np.ndarray, *numbers: float) -> tuple[np.ndarray, ...]:
        return tuple(np.full(len(which), number, self._dtype) for number in numbers)

    def _swept(self, which: np.ndarray, stage: Stage, tolerance: float, most: int) -> tuple[Swept, OrderedSites]:
        given, goal = picked((self.sites, self.measurements), which), self._goal(which, tolerance, most)
        return self._run(stages.swept, stage.fitted, *given, stage.plan, stage.end.stand_ins, goal, tile=self._tile)

    def _solved(self, which: np.ndarray, fitted: Variances, blocks: Any, tile: int) -> tuple[Solved, Trial]:
        return self._run(stages.solved, fitted, picked(self.sites, which), blocks, tile=tile)

    def _without_idle_scale(self, stage: Stage, trial: Trial) -> np.ndarray:
        """Climb again for the members whose finer scale counts as noise, and return their numbers.

        The default kernel of so few sites has at most two scales.
        """
        which = np.flatnonzero(stage.is_finite & trial.is_noisy)
        if not (isinstance(self._kernel, Scales) and len(self._kernel.log_range) == 2 and len(which)):
            return which[:0]
        simpler = stacked([_without_finest(each) for each in unstacked(picked(stage.fitted, which))])
        without = self._solved(which, simpler, stage.plan.blocks[which], self._tile)[1]
        is_idle = picked(trial, which).spares_a_scale(self._kernel, without)
        if len(which := which[is_idle]):
            put(stage, which, self._climbed(which, picked(simpler, is_idle), *picked((stage.guide, stage.plan), which)))
        return which


def _without_finest(fitted: Variances) -> Variances:
    kernel = fitted.kernel.kernel()
    kernel, noise = as_noise(kernel, fitted.noise, np.argmin(kernel.log_range))
    return Variances(FlatKernel.of(kernel), noise, None)
