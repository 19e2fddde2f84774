"""Fitting one model to each group of rows. Each gets the fit that it would get alone."""

import collections
import contextlib
import contextvars
import itertools
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from typing import Any

import jax

from jaxfrk.defaults.memory import members_at_once
from jaxfrk.defaults.problem import Problem
from jaxfrk.encoding.columns import count, listing
from jaxfrk.encoding.groups import by_group
from jaxfrk.errors import JaxfrkError, explaining, warn
from jaxfrk.features import Feature
from jaxfrk.fitting.batch.estimates import estimate_together, prepare_together
from jaxfrk.fitting.batch.members import MOST_MEMBERS
from jaxfrk.fitting.outcome import Groups, Outcome
from jaxfrk.fitting.solving import ascent_of, completed, concluded, optimise, rotated, solve
from jaxfrk.inference.batches import Member, estimate_each
from jaxfrk.inference.checkpoints import identity, working_on
from jaxfrk.inference.loop import Estimate
from jaxfrk.linalg.sharding import shard_count, workers
from jaxfrk.linalg.static import replaced
from jaxfrk.models.padding import padded_rows

_REPORTS, _FIRST_FEW = 20, 16
_AHEAD = 16  # large fits with neighbours, each of which has a thread to itself


def solve_groups(
    by: str, groups: Mapping[str, Callable[[], Problem]], wide: bool, report: Callable[[str], None]
) -> Groups:
    """Pose and fit every group that can be fitted, and name the others."""
    with by_group() as about, jax.enable_x64(wide):
        record, names = _Record(about, len(groups), report), iter(groups)
        with explaining("The models cannot be fitted."):
            while some := list(itertools.islice(names, MOST_MEMBERS * shard_count())):
                problems = _posed({name: groups[name] for name in some}, record)
                _in_batches(problems, record)
                _on_lattices({name: x for name, x in record.pending(problems) if _is_one_estimate(x)}, record)
                _one_by_one(dict(record.pending(problems)), record)
        if not record.fits:
            name = next(iter(groups))
            raise JaxfrkError(f"No group can be fitted. Group {name!r}: {record.failures[name]}")
    if failed := [name for name in groups if name in record.failures]:
        warn(
            f"There is no fit for {count(len(failed), 'group')}: {listing(failed, 20)}. The others stand, and"
            f" `status` gives each cause. Group {failed[0]!r}: {record.failures[failed[0]]}"
        )
    return Groups(by, {name: record.fits.get(name) or record.failures[name] for name in groups})


class _Record:
    """The fits so far, and why other groups have none."""

    def __init__(self, about: Callable[[str], Any], total: int, report: Callable[[str], None]):
        self._about, self._total, self._report = about, total, report
        self.fits, self.failures = dict[str, Outcome](), dict[str, str]()

    @contextlib.contextmanager
    def attempting(self, name: str) -> Iterator[None]:
        """Within this block, an error only fails one group."""
        try:
            with self._about(name):
                yield
        except JaxfrkError as error:
            self.failures[name] = str(error.__cause__)

    def add(self, name: str, fit: Outcome) -> None:
        self.fits[name] = fit
        if len(self.fits) % max(self._total // _REPORTS, 1) == 0:
            self._report(f"Fitted {len(self.fits):,} of {count(self._total, 'group')}")

    def pending(self, problems: Mapping[str, Problem]) -> list[tuple[str, Problem]]:
        return [(name, x) for name, x in problems.items() if name not in self.fits and name not in self.failures]


def _posed(groups: Mapping[str, Callable[[], Problem]], record: _Record) -> dict[str, Problem]:
    """Pose the groups. If there are many, a batch like the first few compiles meanwhile."""
    problems = {}
    for name, pose in groups.items():
        with record.attempting(name):
            problems[name] = pose()
        if name in problems and len(problems) == _FIRST_FEW and len(groups) > 4 * _FIRST_FEW:
            prepare_together(list(problems.values()), len(groups))
    return problems


def _in_batches(problems: Mapping[str, Problem], record: _Record) -> None:
    """Fit the small groups with neighbours. The two parts of a hurdle are two members."""
    parts = [(name, x._replace(amount=None)) for name, x in problems.items()]
    amounts = [(name, x.amount) for name, x in problems.items() if x.amount is not None]
    members, hurdles = parts + amounts, collections.defaultdict[str, dict[bool, Estimate]](dict)
    for number, estimate in estimate_together([part for _, part in members]):
        name, part = members[number]
        if problems[name].amount is not None:
            hurdles[name][number >= len(parts)] = estimate
            continue
        with record.attempting(name):
            record.add(name, _outcome(part, estimate))
    for name, found in hurdles.items():
        with record.attempting(name):
            presence, amount = problems[name]._replace(amount=None), problems[name].amount
            record.add(name, replaced(_outcome(presence, found.get(False)), amount=_outcome(amount, found.get(True))))


def _outcome(problem: Any, estimate: Estimate | None) -> Outcome:
    with explaining("The model cannot be fitted."):
        return solve(problem, _quiet) if estimate is None else concluded(problem, completed(problem, estimate))


def _on_lattices(problems: Mapping[str, Problem], record: _Record) -> None:
    """Fit groups with a basis. Those of one shape share a plan and a program."""

    def member(name: str, problem: Problem) -> Member:
        model, data = problem[:2]
        width = members_at_once(model.basis, model.solver, padded_rows(data), data.coords.shape[1])
        return Member(name, model, data, ascent_of(problem), width, identity(problem.given))

    for name, result in estimate_each(itertools.starmap(member, problems.items())):
        with record.attempting(str(name)), working_on((problem := problems[str(name)]).given):
            record.add(str(name), concluded(problem, rotated(problem, result, _quiet)))


def _one_by_one(problems: Mapping[str, Problem], record: _Record) -> None:
    """Fit the other groups: with neighbours on a thread each, and otherwise in turn."""
    threaded: collections.deque[tuple[str, Future[Estimate]]] = collections.deque()

    def collect(most: int) -> None:
        while len(threaded) > most:
            name, result = threaded.popleft()
            with record.attempting(name):
                record.add(name, concluded(problems[name], result.result()))

    with workers() as pool:
        for name, problem in problems.items():
            if problem.model.correlated and problem.amount is None and problem.solved is None and shard_count() == 1:
                threaded.append((name, pool.submit(contextvars.copy_context().run, _alone, problem)))
            else:
                with record.attempting(name):
                    record.add(name, solve(problem, _quiet))
            collect(_AHEAD)
        collect(0)


def _alone(problem: Problem) -> Estimate:
    with working_on(problem.given):
        return optimise(problem, _quiet)


def _is_one_estimate(problem: Problem) -> bool:
    """Say whether the whole fit is one call of `estimate`, on rows that can be padded."""
    model, staged = problem.model, {Feature.NUTS, Feature.ADAPTIVE, Feature.WARP, Feature.PREDICTIVE_PROCESS}
    if problem.solved is not None or problem.amount is not None or problem.choices.features & staged:
        return False
    return problem.paddable and not (model.correlated or ascent_of(problem).own_loop(model))


def _quiet(_: str) -> None:
    """Report nothing."""
