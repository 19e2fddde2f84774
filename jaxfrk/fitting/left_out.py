"""Predicting each training row from the others, by whichever engine fitted them."""

import functools
from typing import Any

import jax
import numpy as np

from jaxfrk.inference.padding import padded
from jaxfrk.linalg.static import replaced
from jaxfrk.models.abstract import AbstractModel
from jaxfrk.models.data import Data
from jaxfrk.models.dynamic.model import Dynamic
from jaxfrk.models.dynamic.smoothing import kalman_smoother, predict_smoothed
from jaxfrk.models.dynamic.statespace import as_series
from jaxfrk.models.left_out import LeftOut, Pulls, footprint_pulls, point_pulls
from jaxfrk.models.neighbours.left_out import neighbour_pulls
from jaxfrk.models.neighbours.model import Vecchia
from jaxfrk.models.posterior import Posterior
from jaxfrk.models.targets import Points
from jaxfrk.models.working import row_offsets

_GAUSSIAN = "coords", "response", "covariates", "std", "site", "fine_scale_weight", "source", "footprints"


@functools.singledispatch
def leave_out(model: AbstractModel, data: Data, posterior: Any) -> LeftOut:
    """Return each row's prediction. With a family it is that of the working data, on the link scale."""
    own = posterior.working or data
    plain = Data(**{name: getattr(own, name) for name in _GAUSSIAN})
    bare, given, p = replaced(model, family=None), replaced(posterior, working=None), len(model.beta)
    pattern = bare.planner().pattern  # type: ignore[attr-defined]
    if own.footprints is None:
        bare, plain = padded(bare, plain)
        found = jax.device_get(point_pulls(pattern, bare, plain, given.with_columns(len(bare.beta))))
        pulls = Pulls._make(x[: own.points] for x in found._replace(columns=found.columns[:, [*range(p), -1]]))
        return LeftOut.of(own.response, pulls, posterior.beta_covariance)
    plan = model.plan(data)
    parts = zip(point_pulls(pattern, bare, plain, given), footprint_pulls(plan, bare, own), strict=True)
    found = LeftOut.of(own.response, Pulls._make(map(np.concatenate, parts)), posterior.beta_covariance)
    offsets = 0 if model.family is None else np.asarray(row_offsets(plan, model, data, posterior))
    return replaced(found, mean=found.mean + offsets)


@leave_out.register
def _with_neighbours(model: Vecchia, data: Data, posterior: Posterior) -> LeftOut:
    return LeftOut.of(data.response, *neighbour_pulls(model, data, posterior, model.kriging(data), None))


@leave_out.register
def _by_smoothing(model: Dynamic, data: Data, posterior: Any) -> LeftOut:
    smoothed = kalman_smoother(model, as_series(data))
    mean, variance, _ = map(np.asarray, predict_smoothed(model, smoothed, Points(data.coords, data.covariates)))
    fine_scale, whole = float(model.noise.fine_scale), np.asarray(model.variances(data))
    variance = variance - fine_scale - np.asarray(jax.jit(Dynamic.unreached)(model, data.coords)[0])
    pulls = Pulls(((data.response - mean) / whole)[:, None], (1 - variance / whole) / whole, whole - fine_scale)
    return LeftOut.of(data.response, pulls, np.zeros((0, 0)))
