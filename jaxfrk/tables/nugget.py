"""Dividing the nugget when the data identifies only the sum of σ²_ξ and σ²_ε.

Counting all of it as error would make the intervals of a rough process too narrow, since the basis cannot
resolve what varies within a cell. So the field is taken to be as rough within a cell as it was found to be
from one cell to the next. The likelihood and the posterior of the coefficients are the same for any division.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.basis.splines import Splines
from jaxfrk.inference.estimate import Estimate
from jaxfrk.linalg.arrays import AnyArray
from jaxfrk.models.data import Data
from jaxfrk.models.noise import Noise
from jaxfrk.priors.abstract import AbstractPrior

_LARGEST_SHARE = 0.95  # for the fine-scale variance
_PROBES = 8  # sites; the roughness varies a little with the position within a cell


def identified(data: Data) -> bool:
    """Say whether known errors or repeated sites tell the fine-scale variance from the error."""
    return data.std is not None or data.site is not None


def divide_nugget(estimate: Estimate, data: Data) -> Estimate:
    """Move part of the error variance to the process, if nothing in the data tells the two apart."""
    model = estimate.model
    if identified(data) or not isinstance(model.basis, Splines):
        return estimate
    ordered = data.coords[np.lexsort(data.coords.T)]
    probes = ordered[((np.arange(_PROBES) + 0.5) * len(ordered) / _PROBES).astype(int)]
    nugget = float(estimate.parameters["error variance"])
    fine_scale = float(np.clip(_roughness(model.basis, model.prior, probes), 1e-12 * nugget, _LARGEST_SHARE * nugget))
    return dataclasses.replace(
        estimate,
        model=eqx.tree_at(lambda model: model.noise, model, Noise(fine_scale=fine_scale, error=nugget - fine_scale)),
        names=tuple(name.replace("error", "error + fine-scale") for name in estimate.names),
    )


@jax.jit
def _roughness(basis: Splines, prior: AbstractPrior, probes: Float[AnyArray, "n d"]) -> Float[Array, ""]:
    """Return the variance of the white noise whose second differences over one cell match the prior field's."""
    offsets = jnp.diag(basis.spacing)[:, None] * np.array([-1, 0, 1])[None, :, None]
    points = (probes[:, None, None] + offsets[None]).reshape(-1, 3, probes.shape[1])
    index, value = jax.vmap(jax.vmap(basis))(jnp.asarray(points))
    column = np.arange(len(points))[:, None, None]
    differences = jnp.zeros((basis.size, len(points))).at[index, column].add(value * np.array([[[1], [-2], [1]]]))
    return jnp.sum(prior.whiten(differences) ** 2) / len(points) / 6
