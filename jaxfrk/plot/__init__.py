"""Figures. Each function returns a matplotlib `Figure`, and opens no window."""

from jaxfrk.plot.diagnostics import basis, calibration, convergence, variogram
from jaxfrk.plot.explanations import directions, effects, residuals
from jaxfrk.plot.nonstationary import partition, surfaces, warp
from jaxfrk.plot.predictions import maps, totals

__all__ = ["basis", "calibration", "convergence", "directions", "effects", "maps"]
__all__ += ["partition", "residuals", "surfaces", "totals", "variogram", "warp"]
