"""Judging σ²_ξ where the data cannot: from polygons alone, or when only its sum with σ²_ε is identified.

Counting all of that sum as error would make the intervals of a rough process too narrow, since the basis cannot
resolve what varies within a cell. So the field is taken to be as rough within a cell as it was found to be
from one cell to the next. A basis without cells gives the error what the variogram finds at distance zero.
The likelihood and the posterior of the coefficients are the same for any division.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.basis.indicators import without_outposts
from jaxfrk.basis.predictive import AbstractKriged
from jaxfrk.basis.splines import Splines
from jaxfrk.basis.warped import Warped
from jaxfrk.basis.wrappers import Projected
from jaxfrk.geometry.manifolds import AbstractManifold, Extended
from jaxfrk.geometry.semivariance import intercept
from jaxfrk.geometry.sites import typical_spacing
from jaxfrk.inference.loop import Estimate
from jaxfrk.inference.sampling.nuts import Chains
from jaxfrk.linalg.arrays import AnyArray
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.static import replaced
from jaxfrk.models.abstract import AbstractModel
from jaxfrk.models.data import Data
from jaxfrk.models.model import Model
from jaxfrk.models.noise import Noise
from jaxfrk.priors.abstract import AbstractPrior
from jaxfrk.priors.varying_range import VaryingRange
from jaxfrk.priors.varying_variance import VaryingVariance

_LARGEST_SHARE = 0.95  # for the fine-scale variance
_ROUGHNESS, _VARIOGRAM = "the roughness of the field", "the variogram's intercept"
# Polygons hide roughness. It is multiplied by the sites per cell, within limits set on simulated Matérn fields.
_AVERAGED_AWAY = 2, 4
_HIDDEN = 2, 0.4  # weak data hide up to this many times the roughness, or this share of the variance; set likewise
_PROBES = 8  # sites; the roughness varies a little with the position within a cell


def judge(model: AbstractModel) -> str | None:
    """Name what the division goes by, or None where the basis leaves no variation unresolved."""
    if model.correlated or isinstance(model.basis, AbstractKriged):
        return None
    if model.stepwise:
        return _VARIOGRAM
    return _ROUGHNESS if isinstance(_splines(model), Splines) and _stationary(model.prior).closed_form else _VARIOGRAM


def divide_nugget(estimate: Estimate, data: Data, manifold: AbstractManifold) -> Estimate:
    """Move part of the error variance to the process, if nothing in the data tells the two apart."""
    model, sites = estimate.model, np.asarray(data.coords)
    names = tuple(name.replace("error", "error + fine-scale") for name in estimate.names)
    if model.family is not None or data.identified or judge(model) is None:
        return replaced(estimate, names=names) if model.correlated and not data.identified else estimate
    nugget = float(estimate.parameters["error variance"])
    if model.stepwise or isinstance(model.basis.manifold, Extended):
        manifold = Extended.apart(manifold, sites)
    if judge(model) == _VARIOGRAM:
        trend = np.asarray(data.covariates) @ model.beta
        unresolved = nugget - intercept(sites, np.asarray(data.response - trend), manifold)
    else:
        unresolved = _unresolved(model, sites)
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
    sites, basis = np.asarray(data.coords), start.basis
    per_cell = np.prod(_splines(start).spacing / typical_spacing(basis.manifold.embed(sites)))
    variance = np.clip(per_cell, *_AVERAGED_AWAY) * _unresolved(estimate.model, sites)
    if variance > 0.8 * start.noise.fine_scale:
        return None
    return eqx.tree_at(lambda model: model.noise.log_fine_scale, start, np.asarray(np.log(variance)))


def widened(model: Model, data: Data, variance: np.ndarray) -> np.ndarray:
    """Add to latent variances what varies within a cell, for a family whose own scatter has absorbed ξ."""
    if model.family is None or model.noise.log_fine_scale is not None or judge(model) != _ROUGHNESS:
        return variance
    roughness = _unresolved(model, np.asarray(data.coords))
    return variance + roughness + np.minimum(_HIDDEN[0] * roughness, _HIDDEN[1] * variance)


def _splines(model: AbstractModel) -> Any:
    basis = without_outposts(model.basis)
    basis = basis.basis if isinstance(basis, Projected) else basis
    return basis.basis if isinstance(basis, Warped) else basis


def _stationary(prior: AbstractPrior) -> AbstractPrior:
    return _stationary(prior.prior) if isinstance(prior, VaryingRange | VaryingVariance) else prior


def _unresolved(model: Model, sites: np.ndarray) -> float:
    probes = sites[np.lexsort(sites.T)[((np.arange(_PROBES) + 0.5) * len(sites) / _PROBES).astype(int)]]
    prior: Any = _stationary(model.prior)
    prior = prior if without_outposts(model.basis) is model.basis else prior.priors[0]
    return float(_roughness(_splines(model), prior, model.basis.manifold.embed(probes)))


@program()
def _roughness(basis: Splines, prior: AbstractPrior, probes: Float[AnyArray, "n d"]) -> Float[Array, ""]:
    """Return the variance of the white noise whose second differences over one cell match the prior field's."""
    offsets = jnp.diag(basis.spacing)[:, None] * np.array([-1, 0, 1])[None, :, None]
    points = (probes[:, None, None] + offsets[None]).reshape(-1, 3, probes.shape[1])
    index, value = jax.vmap(jax.vmap(basis))(jnp.asarray(points))
    column = np.arange(len(points))[:, None, None]
    differences = jnp.zeros((basis.size, len(points))).at[index, column].add(value * np.array([[[1], [-2], [1]]]))
    return jnp.sum(prior.whiten(differences) ** 2) / len(points) / 6
