"""Pictures of fits and their results.

Each function returns a matplotlib `Figure`, and opens no window. Pass `ax=` to draw into a figure of your own.
"""

from jaxfrk.plot.diagnostics import basis, calibration, convergence, variogram
from jaxfrk.plot.explanations import directions, effects, residuals
from jaxfrk.plot.nonstationary import partition, surfaces, warp
from jaxfrk.plot.predictions import maps
from jaxfrk.plot.sums import totals

__all__ = ["basis", "calibration", "convergence", "directions", "effects", "maps"]
__all__ += ["partition", "residuals", "surfaces", "totals", "variogram", "warp"]
