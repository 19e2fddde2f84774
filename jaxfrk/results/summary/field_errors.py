"""The standard errors of a field's standard deviation and ranges, by the delta method.

Those figures are read off the fitted covariance, so they depend on all its parameters at once. A range r is where the
correlation ρ falls to a given level, so a change of the parameters that raises ρ(r) by δ moves it by −δ / ρ′(r).
"""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxfrk.fitting.outcome import Outcome
from jaxfrk.kernels.parameters import Parameters
from jaxfrk.linalg.static import replaced
from jaxfrk.priors.abstract import by_resolution
from jaxfrk.results.summary.field import Extent, Field, fields

_STEP = 0.01  # of a parameter, and of the log of a range
_MOST_PARAMETERS = 80


def log_errors(outcome: Outcome, found: Mapping[str, tuple[Field, Extent]]) -> dict[str, np.ndarray]:
    """Return, for some named fields, the standard errors of the logs of the sd, the range and each further range.

    One that is unknown is NaN. Use the fit's precision.
    """
    estimate = outcome.estimate
    moved = list(itertools.islice(_moved_models(estimate.model), _MOST_PARAMETERS + 1))
    if estimate.covariance is None or not 0 < len(moved) <= _MOST_PARAMETERS:
        return {}
    # The fit holds the covariance of the parameters as they are reported, so each move is expressed in those.
    reported, values = _reported(estimate.model), np.asarray(estimate.values, float)
    places = np.abs(reported[:, None] - values[None]).argmin(axis=1)
    known = np.isclose(reported, values[places], rtol=1e-4) & (np.asarray(estimate.errors)[places] > 0)
    errors = np.asarray(estimate.errors, float)[places[known]]
    changes = np.array([(_reported(model) - reported)[known] / errors for model in moved])
    correlation = np.asarray(estimate.covariance, float)[np.ix_(places[known], places[known])] / np.outer(
        errors, errors
    )
    others, result = [dict(fields(outcome.with_model(model))) for model in moved], {}
    for name, (field, extent) in found.items():
        steps = _steps(field, extent)
        base, nearer, farther = (_logs(field, steps * np.exp(side * _STEP)) for side in (0, -1, 1))
        with np.errstate(all="ignore"):
            slopes = np.r_[1, (nearer - farther)[1:] / (2 * _STEP)]
            effects = np.array([(_logs(each[name], steps) - base) / slopes for each in others])
        is_seen = np.isfinite(effects).all(axis=0) & (slopes > 0)
        weights = np.linalg.lstsq(changes, np.where(is_seen[None], effects, 0), rcond=1e-6)[0]
        variances = np.sum(weights * (correlation @ weights), axis=0)
        result[name] = np.sqrt(np.where(variances > 0, variances, np.nan))
    return result


def _moved_models(model: Any) -> Iterator[Any]:
    """Yield the model with each estimated parameter of its kernel and its prior a little larger."""
    for name in ("kernel", "prior") if model.correlated else ("prior",):
        parameters = Parameters(getattr(model, name))
        for place, unit in zip(parameters.places, np.asarray(parameters.unit), strict=True):
            values = np.array(parameters.start.values)
            values[place] += _STEP * unit
            yield replaced(model, **{name: replaced(parameters.start, values=values).kernel()})


def _reported(model: Any) -> np.ndarray:
    own = model.kernel.describe() if model.correlated else {}
    return np.array([*own.values(), *by_resolution(model.prior).values()], float)


def _steps(field: Field, extent: Extent) -> np.ndarray:
    """Return the step from the centre to each range. That to a range beyond the data is zero."""
    lengths, axes = np.nan_to_num([extent.range, *extent.further], posinf=0), np.eye(len(field.sides))
    angle, first = np.radians(extent.direction), len(axes) - len(extent.further)
    along = axes[0] if first == 1 else np.cos(angle) * axes[0] + np.sin(angle) * axes[1]
    return lengths[:, None] * np.array([along, *axes[first:]])


def _logs(field: Field, steps: np.ndarray) -> np.ndarray:
    """Return the log of the field's standard deviation, followed by its correlation at each step."""
    covariances = field.covariance(np.r_[0 * steps[:1], steps, -steps])
    return np.r_[np.log(covariances[0]) / 2, covariances[1:].reshape(2, -1).mean(axis=0) / covariances[0]]
