"""Choosing the form of the model, which then builds it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfrk.basis.empty import Empty
from jaxfrk.defaults.constant import constant_model
from jaxfrk.defaults.effects import with_effects
from jaxfrk.defaults.neighbours import neighbour_model, of_engine, wants_neighbours
from jaxfrk.defaults.periods import period_model
from jaxfrk.defaults.problem import Choices, Problem
from jaxfrk.defaults.spacetime import space_time_model
from jaxfrk.defaults.spatial import global_model, spatial_model
from jaxfrk.defaults.variables import joint_model
from jaxfrk.encoding.hurdles import split_hurdle
from jaxfrk.encoding.training import Training
from jaxfrk.engines.neighbours.model import Vecchia
from jaxfrk.engines.neighbours.sites import centred
from jaxfrk.errors import JaxfrkError
from jaxfrk.families.hurdle import Hurdle
from jaxfrk.features import NONSTATIONARY, Feature, Features, Scope
from jaxfrk.models.data import Data
from jaxfrk.priors.serial import KINDS

_RANGES = 1e-16, 1e11  # of a response whose variances, and their derivatives, float32 can hold
_COARSEST = 1e-4  # rounding that float32 may cause, as a share of a column's range


class _Form(NamedTuple):
    build: Callable[[Training, Choices], Problem]
    scope: Scope


_SPATIAL = Scope.all_but("One formula without `time`", Feature.CONDITIONAL, Feature.DYNAMICS)
_JOINT = Scope.all_but(
    "A fit of several formulas", *NONSTATIONARY, Feature.TIME, Feature.DYNAMICS, Feature.HURDLE, Feature.EFFECTS
)
_TIMED = Scope.all_but("One formula with `time`", *NONSTATIONARY, Feature.CONDITIONAL)
_EFFECTS = Scope.all_but(
    "A formula with s(), field() or (1 | group)", Feature.WARP, Feature.PREDICTIVE_PROCESS, Feature.UNSTRUCTURED
)
_WITH_KERNEL = Vecchia.scope._replace(subject="A `kernel`", remedy="Leave one of them out.")
_WITH_EP = Vecchia.scope._replace(subject="method='ep'", remedy="Leave one of them out.")
# The first of these features that is asked for decides.
_FORMS = {
    Feature.VARIABLES: _Form(joint_model, _JOINT),
    Feature.TIME: _Form(space_time_model, _TIMED),
    Feature.ADAPTIVE: _Form(global_model, _SPATIAL),
}


def choose_form(choices: Choices, asked: Features, training: Training | None = None) -> _Form:
    """Return the form that serves these features, or raise if it or the method cannot."""
    asked |= choices.features
    form = next((form for feature, form in _FORMS.items() if feature in asked), _Form(spatial_model, _SPATIAL))
    if form.build is space_time_model and choices.dynamics in KINDS:
        form = _Form(period_model, _TIMED)
    if Feature.EFFECTS in asked:
        _EFFECTS.check(asked)
    if wants_neighbours(training, choices, asked):
        named = _WITH_EP if Feature.EP in asked else Vecchia.scope
        form, asked = (
            _Form(neighbour_model, named if choices.kernel is None else _WITH_KERNEL),
            of_engine(choices, asked),
        )
    elif asked & {Feature.FAMILY, Feature.CENSORED} and asked & {Feature.STD, Feature.WEIGHTS}:
        raise JaxfrkError(
            "With a family or censored values, `std` and `weights` need the engine for points: one variable at points,"
            " with no `basis`, `resolution`, `method` or other option that asks for lattices. Leave one of them out."
        )
    elif Feature.MANY_AXES in asked:
        raise JaxfrkError(
            "More than three coordinates need the engine for points: one variable, with no `basis`, `prior`,"
            " `resolution` or other option that asks for lattices. Leave that out, or make the others covariates."
        )
    form.scope.check(asked)
    if choices.method is not None:
        choices.method.scope.check(asked)
    return form


def pose(training: Training, choices: Choices) -> Problem:
    """Complete the model from the training data."""
    form, (_, sample, family) = choose_form(choices, training.features, training), training.responses[0]
    for each in training.responses:
        if each.family is not None:
            each.family.scope.check(choices.features)
    if isinstance(choices.basis, Empty):  # that of another fit's default, which stands for this one's
        choices = dataclasses.replace(choices, basis=None)
    with jax.enable_x64(True):
        if sample.constant(family) is not None:
            problem = constant_model(training, choices)
        elif isinstance(family, Hurdle):
            presence, amount = (pose(part, choices) for part in split_hurdle(training))
            return presence._replace(amount=amount)
        elif sample.inputs is None:
            problem = form.build(training, choices)
        else:
            bare = training.responses[0]._replace(sample=sample.without_inputs())
            problem = with_effects(form.build(training._replace(responses=(bare,)), choices), training)
    if not choices.wide:
        _check_narrow(problem.model, problem.data)
    return problem


def _check_narrow(model: Any, data: Data) -> None:
    """Raise if float32 would round away the differences within a column.

    With neighbours, the host first centres the places, and takes the trend from a Gaussian response.
    """
    columns = {"a coordinate": data.coords, "the response": data.response}
    if isinstance(model, Vecchia):
        with jax.enable_x64(False):
            columns["a coordinate"] = centred(model, data, data.coords)
        if model.family is None:
            del columns["the response"]
    if not _RANGES[0] < (np.ptp(data.response) or 1) < _RANGES[1]:
        raise JaxfrkError("In float32, the square of the response is out of range. Change its units, or use float64.")
    for name, values in columns.items():
        extent, rounding = np.ptp(values, axis=0), np.finfo(np.float32).eps * np.abs(values).max(axis=0)
        if np.any((extent > 0) & (rounding > _COARSEST * extent)):
            raise JaxfrkError(f"In float32, {name} is too large beside its range. Subtract a constant, or use float64.")
