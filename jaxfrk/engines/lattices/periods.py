"""Adding the periods that a prediction asks for and the data lack: missing years, and forecasts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxfrk.basis.effects.additive import Additive, first_field
from jaxfrk.basis.effects.periods import Periods
from jaxfrk.engines.lattices.ensemble import Ensemble
from jaxfrk.engines.lattices.plan import Plan, Planner, colour
from jaxfrk.linalg.arrays import matmul
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.decompositions import inverse_cholesky
from jaxfrk.linalg.room import check_numbers
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data
from jaxfrk.models.footprints import Footprints
from jaxfrk.priors.blocks import Blocks
from jaxfrk.priors.serial import Serial


def with_periods(model: Any, data: Data, coords: np.ndarray) -> tuple[Any, Data]:
    """Give a model with a field for each period one for the time of each point. Nothing changes at the other times."""
    if not isinstance(periods := first_field(model.basis), Periods):
        return model, data
    first, *others = model.basis.parts
    if (times := tuple(np.union1d(periods.times, coords[:, first.stop - 1]).tolist())) == periods.times:
        return model, data
    r = periods.space.size
    check_numbers(40 * len(times) * r * min(r, len(times) * r**0.5), "Predict at fewer new times at once.")
    basis = Additive([replaced(first, basis=replaced(periods, times=times)), *others], model.basis.apart)
    prior = _at_times(model.prior, times)
    if (areal := data.footprints) is not None:
        weights = scipy.sparse.csr_array((areal.weight, (areal.row, areal.site)), (areal.count, len(data.coords)))
        data = replaced(data, footprints=Footprints.over(basis, data.coords, weights))
    return replaced(model, basis=basis, prior=prior, solver=Planner(basis, prior, "auto").solver), data


def members_with_periods(ensemble: Ensemble, fitted: Any, extended: Any) -> Ensemble:
    """Draw, for each member of a sampler's ensemble, the periods that `with_periods` added to the fitted model."""
    if extended.basis.size == fitted.basis.size:
        return ensemble
    periods: Any = first_field(fitted.basis)
    times = extended.prior.priors[0].times
    prior, known = _at_times(ensemble.parts["prior"], times), np.searchsorted(times, periods.times)
    plan = Planner(periods.space, fitted.prior.priors[0].space, "auto").plan
    of_periods, rest = np.split(ensemble.coefficients, [periods.size], axis=1)
    coefficients = np.column_stack([_completed(plan, prior.priors[0], known, of_periods, jax.random.key(0)), rest])
    return replaced(ensemble, parts=ensemble.parts | {"prior": prior}, coefficients=coefficients)


def _at_times(prior: Blocks, times: tuple[float, ...]) -> Blocks:
    return Blocks((replaced(prior.priors[0], times=times), *prior.priors[1:]))


@program()
def _completed(plan: Plan, priors: Serial, known: jax.Array, coefficients: jax.Array, key: jax.Array) -> jax.Array:
    """For each member, draw all the periods from its prior, and krige that draw to the `known` ones."""

    def one(inputs: tuple[Serial, jax.Array, jax.Array]) -> jax.Array:
        prior, own, key = inputs
        white, root = jax.random.normal(key, (len(prior.times), prior.space.size), own.dtype), prior.root()
        free = matmul(root, jax.vmap(lambda each: colour(plan, prior.space, each))(white))
        inverse = inverse_cholesky((covariance := matmul(root, root[known].T))[known])
        missed = own.reshape(prior.space.size, -1).T - free[known]
        return (free + matmul(matmul(covariance, inverse.T), matmul(inverse, missed))).T.ravel()

    return jax.lax.map(one, (priors, jnp.asarray(coefficients), jax.random.split(key, len(coefficients))))
