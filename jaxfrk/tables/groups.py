"""Fitting one model to each group of rows. Each gets the fit that it would get alone."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import pandas as pd

from jaxfrk.basis.predictive import PredictiveProcess
from jaxfrk.errors import JaxfrkError, explaining, warn
from jaxfrk.families.mixed import Mixed
from jaxfrk.inference.batches import Member, estimate_each, padded_rows
from jaxfrk.inference.estimate import default_method, is_textbook
from jaxfrk.inference.loop import AbstractMethod
from jaxfrk.models.model import Model
from jaxfrk.tables.columns import count, listing, plain_labels, rows
from jaxfrk.tables.factors import check_spelling
from jaxfrk.tables.fitted import Fit
from jaxfrk.tables.grouped_fit import GroupedFit, by_group, split
from jaxfrk.tables.memory import members_at_once
from jaxfrk.tables.nugget import divide_nugget
from jaxfrk.tables.optimising import checked, method_name
from jaxfrk.tables.request import Problem, Request

_REPORTS = 20


def fit_groups(
    request: Request, tables: Mapping[Any, pd.DataFrame], by: str, report: Callable[[str], None]
) -> GroupedFit:
    """Fit every group that can be fitted, and name the others."""
    from threadpoolctl import threadpool_limits

    groups, fits, failures = _groups(tables, by), dict[str, Fit](), dict[str, str]()
    waiting: dict[Any, Problem] = {}

    @contextlib.contextmanager
    def attempting(name: str) -> Iterator[None]:
        try:
            with about(name):
                yield
        except JaxfrkError as error:
            failures[name] = str(error.__cause__)

    def done(name: str, fit: Fit) -> None:
        fits[name] = fit
        if len(fits) % max(len(groups) // _REPORTS, 1) == 0:
            report(f"Fitted {len(fits):,} of {count(len(groups), 'group')}")

    def members() -> Iterator[Member]:
        for name, own in groups.items():
            with attempting(name):
                problem = request.pose(own, may_be_constant=True)
                if problem.solved is None and _batchable(request, problem):
                    waiting[name] = problem
                else:
                    done(name, request.solve(problem, lambda _: None))
            if name in waiting:
                model, data = waiting[name][:2]
                width = members_at_once(model.basis, model.solver, padded_rows(data), data.coords.shape[1])
                yield Member(name, model, data, _ascent(request, model), width)

    with by_group() as about, jax.enable_x64(request.wide), threadpool_limits(1, "blas"):
        with explaining("The models cannot be fitted."):
            for name, result in estimate_each(members()):
                problem = waiting.pop(name)
                with attempting(str(name)):
                    result = divide_nugget(checked(result), problem.data, problem.manifold)
                    label = method_name(problem.model, _ascent(request, problem.model))
                    done(str(name), request.wrap(problem, result, None, label))
        if not fits:
            name, cause = next(iter(failures.items()))
            raise JaxfrkError(f"No group can be fitted. Group {name!r}: {cause}")
    if failures:
        name, cause = next(iter(failures.items()))
        warn(
            f"There is no fit for {count(len(failures), 'group')}: {listing(failures, 20)}. The others stand, and"
            f" `status` gives each cause. Group {name!r}: {cause}"
        )
    return GroupedFit(by, {name: fits[name] if name in fits else failures[name] for name in groups})


def _groups(tables: Mapping[Any, pd.DataFrame], by: str) -> dict[str, dict[Any, pd.DataFrame]]:
    """Split each data set."""
    groups: dict[str, dict[Any, pd.DataFrame]] = {}
    for key, table in tables.items():
        places, lacking = split(table, by)
        if len(lacking):
            warn(f"Column {by!r} has no value in {rows(table.index[lacking])}. The fit leaves {len(lacking):,} out.")
        plain = table.set_axis(plain_labels(table.columns), axis=1)
        for name, own in places.items():
            groups.setdefault(name, {})[key] = plain.take(own)
    if not groups:
        raise JaxfrkError(f"Too few rows: none has a value of {by!r}.")
    check_spelling(by, groups)
    return groups


def _ascent(request: Request, model: Model) -> AbstractMethod:
    return request.chosen if isinstance(request.chosen, AbstractMethod) else default_method(model)


def _batchable(request: Request, problem: Problem) -> bool:
    """Say whether the whole fit is one call of `estimate`, on rows that can be padded."""
    model, data = problem[:2]
    if request.samples or request.departures["`warp`"] or not isinstance(model, Model) or data.footprints is not None:
        return False
    special = isinstance(model.basis, PredictiveProcess) or isinstance(model.family, Mixed)
    return not (special or is_textbook(model, _ascent(request, model)))
