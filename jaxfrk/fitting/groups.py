"""Fitting one model to each group of rows. Each gets the fit that it would get alone."""

import collections
import contextlib
import contextvars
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
from jaxfrk.fitting.outcome import Groups, Outcome
from jaxfrk.fitting.solving import ascent_of, concluded, optimise, rotated, solve
from jaxfrk.inference.batches import Member, estimate_each
from jaxfrk.inference.checkpoints import identity, working_on
from jaxfrk.inference.loop import Estimate
from jaxfrk.linalg.sharding import shard_count, workers
from jaxfrk.models.padding import padded_rows

_REPORTS = 20
_AHEAD = 16  # fits with neighbours, each of which has a thread to itself


def solve_groups(
    by: str, groups: Mapping[str, Callable[[], Problem]], wide: bool, report: Callable[[str], None]
) -> Groups:
    """Pose and fit every group that can be fitted, and name the others."""
    fits, failures = dict[str, Outcome](), dict[str, str]()
    waiting: dict[Any, Problem] = {}
    threaded: collections.deque[tuple[str, Problem, Future[Estimate]]] = collections.deque()

    @contextlib.contextmanager
    def attempting(name: str) -> Iterator[None]:
        try:
            with about(name):
                yield
        except JaxfrkError as error:
            failures[name] = str(error.__cause__)

    def done(name: str, fit: Outcome) -> None:
        fits[name] = fit
        if len(fits) % max(len(groups) // _REPORTS, 1) == 0:
            report(f"Fitted {len(fits):,} of {count(len(groups), 'group')}")

    def collect(most: int) -> None:
        while len(threaded) > most:
            name, problem, result = threaded.popleft()
            with attempting(name):
                done(name, concluded(problem, result.result()))

    def members() -> Iterator[Member]:
        for name, pose in groups.items():
            with attempting(name):
                problem = pose()
                if problem.model.correlated and problem.amount is None and shard_count() == 1:
                    threaded.append((name, problem, pool.submit(contextvars.copy_context().run, _alone, problem)))
                elif _batchable(problem):
                    waiting[name] = problem
                else:
                    done(name, solve(problem, lambda _: None))
            collect(_AHEAD)
            if name in waiting:
                model, data = waiting[name][:2]
                width = members_at_once(model.basis, model.solver, padded_rows(data), data.coords.shape[1])
                yield Member(name, model, data, ascent_of(waiting[name]), width, identity(waiting[name].given))

    with by_group() as about, jax.enable_x64(wide), workers() as pool:
        with explaining("The models cannot be fitted."):
            for name, result in estimate_each(members()):
                with attempting(str(name)), working_on((problem := waiting.pop(name)).given):
                    done(str(name), concluded(problem, rotated(problem, result, lambda _: None)))
        collect(0)
        if not fits:
            name, cause = next(iter(failures.items()))
            raise JaxfrkError(f"No group can be fitted. Group {name!r}: {cause}")
    if failures:
        name, cause = next(iter(failures.items()))
        warn(
            f"There is no fit for {count(len(failures), 'group')}: {listing(failures, 20)}. The others stand, and"
            f" `status` gives each cause. Group {name!r}: {cause}"
        )
    return Groups(by, {name: fits[name] if name in fits else failures[name] for name in groups})


def _alone(problem: Problem) -> Estimate:
    with working_on(problem.given):
        return optimise(problem, lambda _: None)


def _batchable(problem: Problem) -> bool:
    """Say whether the whole fit is one call of `estimate`, on rows that can be padded."""
    model, staged = problem.model, {Feature.NUTS, Feature.ADAPTIVE, Feature.WARP, Feature.PREDICTIVE_PROCESS}
    if problem.solved is not None or problem.amount is not None or problem.choices.features & staged:
        return False
    return problem.paddable and not (model.correlated or ascent_of(problem).own_loop(model))
