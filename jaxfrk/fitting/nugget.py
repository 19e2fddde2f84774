"""Judging σ²_ξ where the data cannot: from polygons alone, or when only its sum with σ²_ε is identified.

Counting all of that sum as error would make the intervals of a rough process too narrow, since the basis cannot
resolve what varies within a cell. So the field is taken to be as rough within a cell as it was found to be
from one cell to the next. A basis without cells gives the error what the variogram finds at distance zero.
The likelihood and the posterior of the coefficients are the same for any division.
"""

from typing import Any

import equinox as eqx
import numpy as np

from jaxfrk.basis.effects.additive import places_in
from jaxfrk.basis.predictive import AbstractKriged
from jaxfrk.defaults.lattices import splines_of
from jaxfrk.engines.lattices.model import Model
from jaxfrk.geometry.manifolds import AbstractManifold, Extended
from jaxfrk.geometry.semivariance import intercept
from jaxfrk.geometry.sites import label_sites, typical_spacing
from jaxfrk.inference.loop import Estimate
from jaxfrk.inference.sampling.nuts import Chains
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.static import replaced
from jaxfrk.models.abstract import AbstractModel
from jaxfrk.models.data import Data
from jaxfrk.models.noise import Noise
from jaxfrk.priors.roughness import has_roughness, roughness

_LARGEST_SHARE = 0.95  # for the fine-scale variance
_ROUGHNESS, _VARIOGRAM = "the roughness of the field", "the variogram's intercept"
# Polygons hide roughness. It is multiplied by the sites per cell, within limits set on simulated Matérn fields.
_AVERAGED_AWAY = 2, 4


def judge(model: AbstractModel) -> str | None:
    """Name what the division goes by, or None where the basis leaves no variation unresolved."""
    if model.correlated or isinstance(model.basis, AbstractKriged) or not model.has_field:
        return None
    if model.stepwise:
        return _VARIOGRAM
    return _ROUGHNESS if splines_of(model.basis) is not None and has_roughness(model.prior) else _VARIOGRAM


def divide_nugget(estimate: Estimate, data: Data, manifold: AbstractManifold) -> Estimate:
    """Move part of the error variance to the process, if nothing in the data tells the two apart."""
    model, sites = estimate.model, places_in(estimate.model.basis, np.asarray(data.coords))
    names = tuple(name.replace("error", "error + fine-scale") for name in estimate.names)
    if model.family is not None or data.identified or judge(model) is None:
        return replaced(estimate, names=names) if model.correlated and not data.identified else estimate
    nugget = float(estimate.parameters["error variance"])
    if model.stepwise or isinstance(model.basis.manifold, Extended):
        manifold = Extended.apart(manifold, sites)
    if judge(model) == _VARIOGRAM:
        trend = np.asarray(data.covariates) @ model.beta
        unresolved = nugget - intercept(sites, np.asarray(data.less_offset - trend), manifold)
    else:
        unresolved = _unresolved(model)
    return replaced(estimate, model=replaced(model, noise=_divided(nugget, unresolved)), names=names)


def divide_draws(chains: Chains, divided: Noise) -> Chains:
    """Divide the nugget of every draw as that of the estimate was."""
    parts = chains.ensemble.parts
    if divided.log_fine_scale is None or parts["noise"].log_fine_scale is not None:
        return chains
    share, nugget = float(divided.fine_scale / (divided.fine_scale + divided.error)), np.exp(parts["noise"].log_error)
    noise = Noise(fine_scale=share * nugget, error=(1 - share) * nugget)
    return replaced(chains, ensemble=replaced(chains.ensemble, parts=parts | {"noise": noise}))


def divide_bumps(chains: Chains, data: Data, manifold: AbstractManifold) -> Chains:
    """Divide the nugget of an adaptive basis, by the variogram."""
    if (log_error := chains.ensemble.parts["noise"].log_error) is None:
        return chains
    nugget, points = float(np.exp(log_error).mean()), np.asarray(data.places)
    residuals = np.asarray(data.response) - np.asarray(data.covariates) @ np.mean(chains.beta, axis=(0, 1))
    return divide_draws(chains, _divided(nugget, nugget - intercept(points, residuals, manifold)))


def _divided(nugget: float, unresolved: float) -> Noise:
    fine_scale = float(np.clip(unresolved, 1e-12 * nugget, _LARGEST_SHARE * nugget))
    return Noise(fine_scale=fine_scale, error=nugget - fine_scale)


def better_start(start: Model, estimate: Estimate, data: Data) -> Model | None:
    """Return a start with less σ²_ξ, if polygons alone say little about it and show a smooth field."""
    if data.points or start.noise.log_fine_scale is None or judge(start) != _ROUGHNESS:
        return None
    if estimate.standard_errors["fine-scale variance"] < estimate.parameters["fine-scale variance"] / 2:
        return None
    sites, basis = places_in(start.basis, np.asarray(data.coords)), start.basis
    splines: Any = splines_of(basis)
    sites = basis.manifold.embed(sites)[:, : len(splines.spacing)]
    per_cell = np.prod(splines.spacing / typical_spacing(sites[label_sites(sites)[0]]))
    variance = np.clip(per_cell, *_AVERAGED_AWAY) * _unresolved(estimate.model)
    if variance > 0.8 * start.noise.fine_scale:
        return None
    return eqx.tree_at(lambda model: model.noise.log_fine_scale, start, np.asarray(np.log(variance)))


def _unresolved(model: Model) -> float:
    splines = splines_of(model.basis)
    assert splines is not None
    return float(_roughness(model.prior, tuple(grid.stride for grid in splines.grids), len(splines.spacing)))


_roughness = program("strides", "axes", light=True)(roughness)
