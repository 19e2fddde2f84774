"""
Coarse pixels and stations
==========================

A satellite measures the mean of a pollutant over pixels of 10 km, and it reads too high. Thirty stations measure it
where they stand. We join the two into one finer map, and predict the means over some districts.
"""

# %%
# In the simulation, the satellite's bias is 3.

import geopandas
import numpy as np
import pandas as pd
import shapely
import xarray as xr

import jaxfrk
from jaxfrk import plot

rng = np.random.default_rng(0)
centres = np.arange(0.5, 100)
fine = xr.Dataset(coords={"y": centres, "x": centres})
waves = rng.normal(size=(300, 2)) / np.sqrt(rng.chisquare(3, (300, 1))) / 9
truth = 20 + sum(np.cos(b * fine.y + a * fine.x + rng.uniform(0, 7)) for a, b in waves) / 3

pixels = (truth.coarsen(x=10, y=10).mean() + 3 + rng.normal(0, 0.3, (10, 10))).rename("no2")
stations = truth.to_dataframe("no2").reset_index().sample(30, random_state=0)
stations["no2"] += rng.normal(0, 0.2, 30)

pixels.plot(size=4, aspect=1.25).axes.plot(stations.x, stations.y, "wo", markeredgecolor="black")

# %%
# One fit for both
# ----------------
# A dict of data sets fits them together. ``block`` says that each of the satellite's values is a mean over its cell, so
# we need not build the polygons. ``std`` gives each instrument's error. The term ``dataset`` estimates how much the
# instruments differ, and finds that the stations read 3 lower. The predictions are on the scale of the first data set.

fit = jaxfrk.fit(
    "no2 ~ dataset",
    {"stations": stations, "satellite": pixels},
    coords=("x", "y"),
    block={"satellite": "cell"},
    std={"stations": 0.2, "satellite": 0.3},
)
fit.contrast().round(2)

# %%
# The map is finer than the pixels. Its standard error dips at each station, and a little in the middle of each pixel.

# sphinx_gallery_thumbnail_number = 2
plot.maps(fit, size=80)

# %%
# Districts
# ---------
# Any polygons can be predicted, whatever their shapes. The mean over a district is known much better than the value at
# a point in it.

seats = shapely.multipoints(rng.uniform(0, 100, (12, 2)))
shapes = shapely.intersection(shapely.voronoi_polygons(seats).geoms, shapely.box(0, 0, 100, 100))
districts = geopandas.GeoDataFrame(geometry=shapes)
plot.maps(fit, districts, data=False)

# %%
# The true means should mostly lie within the intervals.

x, y = np.meshgrid(centres, centres)
true_means = [truth.to_numpy()[shapely.contains_xy(shape, x, y)].mean() for shape in shapes]
pd.DataFrame(fit.predict(districts)).assign(truth=true_means).round(2)
