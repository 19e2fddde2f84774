"""The fit of a group whose response never varies, such as a dry day's rain."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxfrk.basis.radial import Radial
from jaxfrk.families.abstract import Family
from jaxfrk.inference.estimate import Estimate
from jaxfrk.inference.loop import Status
from jaxfrk.models.data import Data
from jaxfrk.models.model import Model
from jaxfrk.models.noise import Noise
from jaxfrk.models.posterior import Posterior
from jaxfrk.priors.independent import Independent
from jaxfrk.tables.marginals import AbstractMarginals, Empirical
from jaxfrk.tables.predictive import Predictive
from jaxfrk.tables.sample import Sample

CONSTANT = "constant"
_NEGLIGIBLE = 1e-30  # a variance


def constant_estimate(sample: Sample, family: Family | None, value: float) -> tuple[Estimate, Data]:
    """Return a model with a field of one function and no variance, whose one parameter is the value."""
    basis = Radial("gaussian", sample.coords[:1], 1.0)
    inside = np.clip(value, 1e-12, 1 - 1e-12) if family is not None and family.counts else value
    level = value if family is None else float(family.to_latent(jnp.asarray(inside)))
    beta = np.linalg.lstsq(sample.covariates, level * (sample.scale if family is None else np.ones(len(sample.std))))[0]
    model, p = Model(basis, Independent([1], _NEGLIGIBLE), Noise(), beta, family=family), len(beta)
    arrays: Any = beta, _NEGLIGIBLE * np.eye(p), np.zeros(1), np.zeros((1, p)), np.zeros(1), None
    found: Any = np.zeros(()), (CONSTANT,), np.array([value]), np.zeros(1), np.zeros(())
    counts = np.array([0, Status.CONVERGED], np.int32)
    return Estimate(model, Posterior(*arrays), *found, *counts), sample.data(basis)


@dataclasses.dataclass(frozen=True)
class Certain(Predictive):
    """What is asked of such a fit."""

    def marginals(self, seed: int, report: Callable[[str], None]) -> Iterator[tuple[np.ndarray, AbstractMarginals]]:
        values = self.draws(seed, 1)
        yield np.arange(len(values)), Empirical(values, values[:, 0], 0 * values[:, 0])

    def draws(self, seed: int, number: int) -> np.ndarray:
        rows, family, value = self.rows, self.estimate.model.family, self.estimate.values[0]
        if family is None or self.target == "latent":
            value = (value if family is None else float(family.to_latent(value))) * np.bincount(rows.row, rows.weight)
        else:
            value = value * rows.size
        return np.repeat(value[:, None], number, axis=1)
