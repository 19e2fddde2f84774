"""Fitting a model with neighbours whose field changes character: first as if it did not, and then again."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxfrk.engines.neighbours.model import Vecchia
from jaxfrk.inference.deformation import Deformed, learn_deformation
from jaxfrk.inference.loop import Estimate, Status
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data

_REPORTED = {"variance": "log sd", "range": "log range"}


def estimate_deformed(
    starts: Sequence[Vecchia],
    data: Data,
    run: Callable[[Sequence[Vecchia], Data], Estimate],
    report: Callable[[str], None],
) -> Estimate:
    """Estimate the deformation too. A warp stays the identity unless the evidence favours another."""
    plain = found = run(starts, data)
    for _ in range(1 if starts[0].family is None else 2):  # stand-ins are fixed while it is learnt, and then renewed
        if found.status == Status.NOT_FINITE:
            return plain
        learnt = learn_deformation(found.model, data, found.posterior, report)
        found = run([replaced(start, deformation=learnt.deformation) for start in starts], data)
    is_needed = found.model.deformation.factors or found.log_likelihood - plain.log_likelihood > learnt.cost
    return _with_its_parameters(found, learnt) if is_needed else plain


def _with_its_parameters(estimate: Estimate, learnt: Deformed) -> Estimate:
    """Report the weights of covariates, and count the effective number of the other parameters."""
    factors = estimate.model.deformation.factors
    names = [f"{_REPORTED[each.quantity]} by {name}" for each in factors for name in each.names]
    weights = np.concatenate([np.zeros(0), *(each.weights for each in factors)])
    is_named = np.concatenate(
        [np.zeros(0, bool), *(np.arange(len(each.weights)) < len(each.names) for each in factors)]
    )
    named = len(learnt.errors) - len(weights) + np.flatnonzero(is_named)
    return replaced(
        estimate,
        names=(*estimate.names, *names),
        values=np.append(estimate.values, weights[is_named]),
        errors=np.append(estimate.errors, learnt.errors[named]),
        unnamed=estimate.unnamed + np.delete(learnt.informed, named).sum(),
        covariance=None if names else estimate.covariance,
    )
