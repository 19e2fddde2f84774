"""Choosing the form of the model, which then builds it."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfrk.basis.empty import Empty
from jaxfrk.defaults.cokriging import cokriging_model
from jaxfrk.defaults.constant import constant_model
from jaxfrk.defaults.effects import with_effects
from jaxfrk.defaults.neighbours import names_a_basis, names_neighbours, neighbour_model, of_engine, prefers_lattices
from jaxfrk.defaults.periods import period_model
from jaxfrk.defaults.problem import Choices, Problem
from jaxfrk.defaults.spacetime import space_time_model
from jaxfrk.defaults.spatial import global_model, model_without_field, spatial_model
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


class Form(NamedTuple):
    """What builds one kind of model, and the features that it supports."""

    build: Callable[[Training, Choices], Problem]
    scope: Scope


_ON_POINTS = "Only the engine for points has that, so leave out `basis`, `resolution` and whatever else needs lattices."
_WITHOUT_POINTS = dict.fromkeys((Feature.MANY_AXES, Feature.DEPTH), _ON_POINTS)
_SEVERAL_ONLY = {Feature.CONDITIONAL: "It relates several variables, so give a list of formulas."}
_TIME_ONLY = {Feature.DYNAMICS: "It relates periods, so name their column as `time`."}
_ONE_ONLY = {
    **dict.fromkeys(NONSTATIONARY, "It is learnt for one field. Fit one variable, with the others as covariates."),
    Feature.HURDLE: "A hurdle is two fits of its own. Use 'tweedie', or make presence and amount two variables.",
}
_SPATIAL = Form(spatial_model, Scope.without("One formula without `time`", _SEVERAL_ONLY | _TIME_ONLY))
_TIMED = Scope.without(
    "A basis with `time`",
    _SEVERAL_ONLY
    | dict.fromkeys((Feature.WARP, Feature.VARYING), _ON_POINTS)
    | dict.fromkeys(
        (Feature.BARRIER, Feature.ADAPTIVE), "It shapes one map. Pass the periods as `by`, for a map each."
    ),
)
_JOINT = Scope.without(
    "A fit of several formulas on a basis",
    _ONE_ONLY | dict.fromkeys((Feature.TIME, Feature.DYNAMICS, Feature.EFFECTS), _ON_POINTS),
)
_COKRIGING = Scope.without(
    "A fit of several formulas",
    _ONE_ONLY
    | {Feature.NUTS: "Only a basis is sampled for several. Leave `method` out, or whatever needs neighbours."},
)
_EFFECTS = Scope.without(
    "A formula with s(), field() or (1 | group)",
    dict.fromkeys(
        (Feature.PREDICTIVE_PROCESS, Feature.UNSTRUCTURED), "That is fitted alone. Use the default in its place."
    ),
)
_EFFECTS_ON_A_BASIS = Scope.without("A formula with s(), field() or (1 | group) on a basis", {Feature.WARP: _ON_POINTS})
_NO_FIELD = Scope.without(
    "The model with no field",
    _SEVERAL_ONLY
    | dict.fromkeys((*NONSTATIONARY, Feature.DYNAMICS), "That describes a field. Leave it out, or fit one.")
    | {Feature.VARIABLES: "Only their fields relate the variables. Fit each formula alone."},
)
_FAMILY_ON_A_BASIS = Scope.without(
    "A family or censored values on a basis", dict.fromkeys((Feature.STD, Feature.WEIGHTS), _ON_POINTS)
)
_WITH_KERNEL = Vecchia.scope.called("A `kernel`")
_WITH_EP = Vecchia.scope.called("method='ep'")


def choose_form(choices: Choices, asked: Features, training: Training | None = None) -> Form:
    """Return the form that serves these features, or raise if it or the method cannot."""
    asked |= choices.features
    if Feature.EFFECTS in asked:
        _EFFECTS.check(asked)
    if choices.method is not None:
        choices.method.scope.check(asked)
    if not choices.has_field:
        return _without_field(asked)
    if names_neighbours(asked):
        return _on_points(choices, asked)
    if names_a_basis(choices) or not Vecchia.scope.allows(of_engine(choices, asked)):
        return _on_basis(choices, asked)
    # Nothing has named an engine or ruled one out. The better one is tried first.
    try:
        on_points = _on_points(choices, asked)
    except JaxfrkError as refusal:
        with contextlib.suppress(JaxfrkError):
            return _on_basis(choices, asked)
        raise refusal
    with contextlib.suppress(JaxfrkError):
        return _on_basis(choices, asked) if prefers_lattices(training, choices, asked) else on_points
    return on_points


def _without_field(asked: Features) -> Form:
    _NO_FIELD.check(asked)
    if asked & {Feature.FAMILY, Feature.CENSORED}:
        _FAMILY_ON_A_BASIS.called("With no field, a family or censored values").check(asked)
    return Form(model_without_field, _NO_FIELD)


def _on_points(choices: Choices, asked: Features) -> Form:
    engine = _WITH_KERNEL if Feature.KERNEL in asked else _WITH_EP if Feature.EP in asked else Vecchia.scope
    if Feature.VARIABLES in asked:
        form = Form(cokriging_model, _COKRIGING)
    else:
        form = Form(neighbour_model, Scope.without("One formula", _SEVERAL_ONLY))
    for scope in engine, form.scope:
        scope.check(of_engine(choices, asked))
    return form


def _on_basis(choices: Choices, asked: Features) -> Form:
    if Feature.VARIABLES in asked:
        form = Form(joint_model, _JOINT)
    elif Feature.TIME in asked:
        form = Form(period_model if choices.dynamics in KINDS else space_time_model, _TIMED)
    else:
        form = _SPATIAL._replace(build=global_model) if Feature.ADAPTIVE in asked else _SPATIAL
    form.scope.check(asked)
    Scope.without("A basis", _WITHOUT_POINTS).check(asked)
    if Feature.EFFECTS in asked:
        _EFFECTS_ON_A_BASIS.check(asked)
    if asked & {Feature.FAMILY, Feature.CENSORED}:
        _FAMILY_ON_A_BASIS.check(asked)
    if Feature.FOOTPRINTS in asked:
        Scope.without("A fit of polygons", {Feature.WARP: "A warp moves points. Pass `varying` instead."}).check(asked)
    return form


def pose(training: Training, choices: Choices) -> Problem:
    """Complete the model from the training data."""
    form, (_, sample, family) = choose_form(choices, training.features, training), training.responses[0]
    for each in training.responses:
        if each.family is not None:
            each.family.scope.check(choices.features | (training.features & {Feature.OFFSET}))
    if isinstance(choices.basis, Empty):  # that of another fit's default, which stands for this one's
        choices = dataclasses.replace(choices, basis=None)
    with jax.enable_x64(True):
        if training.names:
            problem = form.build(training, choices)
        elif sample.constant(family) is not None:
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
