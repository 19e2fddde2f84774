"""The pure core: pytrees of arrays, and functions of them that `jit`, `vmap` and `grad` apply to."""

from jaxfrk.basis.splines import Splines
from jaxfrk.inference.em import EM
from jaxfrk.inference.estimate import Estimate, estimate
from jaxfrk.inference.loop import Status
from jaxfrk.inference.mle import MLE
from jaxfrk.models.data import Data
from jaxfrk.models.likelihood import log_likelihood
from jaxfrk.models.model import Model
from jaxfrk.models.noise import Noise
from jaxfrk.models.prediction import Points, predict, simulate
from jaxfrk.priors.blocks import Blocks
from jaxfrk.priors.independent import Independent
from jaxfrk.priors.lattice import Lattice

__all__ = [
    "EM",
    "MLE",
    "Blocks",
    "Data",
    "Estimate",
    "Independent",
    "Lattice",
    "Model",
    "Noise",
    "Points",
    "Splines",
    "Status",
    "estimate",
    "log_likelihood",
    "predict",
    "simulate",
]
