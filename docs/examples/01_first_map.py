"""
A first map
===========

We map a landscape from 600 spot heights, and then check whether the map's intervals are honest.

The heights are real. They come with matplotlib, and are from the Jacksboro Fault in Tennessee.
"""

# %%
# The data is an ordinary table, with a row for each measurement. The coordinates are in km, and the elevation is in m.

import numpy as np
import pandas as pd
from matplotlib import cbook

import jaxfrk
from jaxfrk import plot

heights = np.load(cbook.get_sample_data("jacksboro_fault_dem.npz", asfileobj=False))["elevation"][::-1][:100, :130]
row, column = np.indices(heights.shape).reshape(2, -1)
terrain = pd.DataFrame({"x": 0.074 * column, "y": 0.093 * row, "elevation": heights.ravel()})
data = terrain.sample(600, random_state=0)
data.head()

# %%
# Fit and map
# -----------
# The formula ``elevation ~ 1`` says that the trend is a constant, as in ordinary kriging. The covariance is estimated
# from the data, and the summary describes it.

fit = jaxfrk.fit("elevation ~ 1", data, coords=("x", "y"))
print(fit.summary())

# %%
# The standard error is smallest at the measurements, and grows in the gaps between them.

plot.maps(fit)

# %%
# Are the intervals honest?
# -------------------------
# Here we know the other 12,400 heights. About 95% of them should lie within their intervals, and that share is the
# ``coverage``.

rest = terrain.drop(data.index)
print(fit.score(rest))

# %%
# The same should hold for intervals of any other level, so the points on the left should follow the diagonal.

plot.calibration(fit, rest)

# %%
# Without spare data, cross-validate. Leaving out squares of 1 km tests how well gaps of that width are filled.

print(jaxfrk.cross_validate("elevation ~ 1", data, ("x", "y"), blocks=1.0).scores)

# %%
# Keep the map
# ------------
# A grid of predictions is an xarray ``Dataset``, whose method ``to_netcdf`` writes it to a file.

print(fit.predict_grid(spacing=0.1))
