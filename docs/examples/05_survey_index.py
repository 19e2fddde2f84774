"""
From trawls to an index of biomass
==================================

A trawl survey visits 150 places in each of six years, with three vessels. It skips 2019. The question is how much fish
there is in each year.
"""

# %%
# In this simulated survey most of the biomass lies at middle depths, and many hauls catch nothing.

import numpy as np
import pandas as pd

import jaxfrk
from jaxfrk import plot

rng = np.random.default_rng(1)
years = [2016, 2017, 2018, 2020, 2021, 2022]


def seabed(x, y):
    return pd.DataFrame({"x": x, "y": y, "depth": 40 + 3 * x + 30 * np.sin(y / 15)})


def density(at):  # kg per km²
    lasting = 0.8 * np.sin(at.x / 14) * np.cos(at.y / 12) - ((at.depth - 170) / 90) ** 2
    return np.exp(4 + lasting + 0.6 * np.sin(at.y / 20 + at.year / 2) - 0.1 * (at.year - 2016))


hauls = seabed(*rng.uniform(0, 100, (2, 900))).assign(year=np.repeat(years, 150), swept=rng.uniform(0.05, 0.15, 900))
hauls["vessel"] = rng.choice(["A", "B", "C"], 900)
mean = density(hauls) * hauls.swept * hauls.vessel.map({"A": 1.0, "B": 0.8, "C": 1.25})
hauls["catch"] = rng.gamma(rng.poisson(mean**0.5 / 1.5), 1.5 * mean**0.5)
hauls.head()

# %%
# The model
# ---------
# The Tweedie family takes exact zeros and positive amounts together. The area swept is the ``exposure``. It multiplies
# the mean, so the predictions are densities. Depth gets a smooth curve, and each vessel a random intercept. With
# ``dynamics="ar1"``, each year has a field that resembles that of the year before.

fit = jaxfrk.fit(
    "catch ~ s(depth) + (1 | vessel)",
    hauls,
    ("x", "y"),
    family="tweedie",
    exposure="swept",
    time="year",
    dynamics="ar1",
)
print(fit.summary())

# %%
# These are the effects of the depth and of the vessels, on the scale of the log.

plot.effects(fit)

# %%
# The residuals are standard normal if the model is right, zeros included.

plot.residuals(fit)

# %%
# Maps and the index
# ------------------
# The cells to predict need every column of the formula. We take vessel A as the standard. A name that the fit has not
# seen would stand for any vessel of the fleet, and widen the intervals.

centres = np.arange(1.25, 100, 2.5)
cells = seabed(*np.reshape(np.meshgrid(centres, centres), (2, -1))).assign(vessel="A")
plot.maps(fit, cells, times=[2016, 2022])

# %%
# The index is the sum over the cells of area times expected density. The year without a survey gets its field from
# those around it, and a wider interval.

index = fit.total(cells, area=2.5**2, by="year", times=range(2016, 2023))
index.round()

# %%
# The crosses are the truth.

# sphinx_gallery_thumbnail_number = 4
figure = plot.totals(index)
figure.axes[0].plot(index.index, [2.5**2 * density(cells.assign(year=year)).sum() for year in index.index], "kx")
figure
