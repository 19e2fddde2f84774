"""The fit of a group whose response never varies, such as a dry day's rain."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxfrk.basis.radial import Radial
from jaxfrk.defaults.problem import Choices, Problem
from jaxfrk.encoding.training import Training
from jaxfrk.engines.lattices.model import Model
from jaxfrk.inference.loop import Estimate, Status
from jaxfrk.models.noise import Noise
from jaxfrk.models.posterior import Posterior
from jaxfrk.priors.independent import Independent

CONSTANT = "constant"
_NEGLIGIBLE = 1e-30  # a variance


def constant_model(training: Training, choices: Choices) -> Problem:
    """Return a model with a field of one function and no variance, whose one parameter is the value."""
    encoding, sample, family = training.responses[0]
    value = float(sample.response[0] / sample.scale[0])
    basis = Radial("gaussian", sample.coords[:1], 1.0)
    inside = np.clip(value, 1e-12, 1 - 1e-12) if family is not None and family.counts else value
    inside = max(value, 1e-12) if family is not None and family.exact_zeros else inside
    level = value if family is None else float(family.to_latent(jnp.asarray(inside)))
    beta = np.linalg.lstsq(sample.covariates, level * (sample.scale if family is None else np.ones(len(sample.std))))[0]
    model, p = Model(basis, Independent([1], _NEGLIGIBLE), Noise(), beta, family=family), len(beta)
    arrays: Any = beta, _NEGLIGIBLE * np.eye(p), np.zeros(1), np.zeros((1, p)), np.zeros(1), None
    found: Any = np.zeros(()), (CONSTANT,), np.array([value]), np.zeros(1), np.zeros(())
    counts = np.array([0, Status.CONVERGED], np.int32)
    solved = Estimate(model, Posterior(*arrays), *found, *counts)
    return Problem(model, sample.data(basis), [encoding], choices, solved=solved)
