"""Covariance functions, for `fit(kernel=)` and `core.Vecchia`. Combine them with `+` and `*`, or subclass `Kernel`."""

from jaxfrk.kernels.abstract import Kernel
from jaxfrk.kernels.stationary import Matern, Periodic, SquaredExponential

__all__ = ["Kernel", "Matern", "Periodic", "SquaredExponential"]
