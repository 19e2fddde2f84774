"""Figures. Each function returns a matplotlib `Figure`, and opens no window."""

from jaxfrk.plot.diagnostics import basis, calibration, convergence, variogram
from jaxfrk.plot.nonstationary import partition, surfaces, warp
from jaxfrk.plot.predictions import maps

__all__ = ["basis", "calibration", "convergence", "maps", "partition", "surfaces", "variogram", "warp"]
