"""
A cloud gap in a cube
=====================

A satellite measures the temperature of the sea on five days, and on each day clouds hide a part of it. We fill the
gaps, and write twenty simulations on the satellite's own grid.
"""

# %%
# We first simulate the data: a rough pattern that drifts east, and changes as it goes. With a file of your own, this
# cell would be ``cube = xr.open_dataset("sst.nc")``.

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import pyplot

import jaxfrk

rng = np.random.default_rng(3)
days = pd.date_range("2024-07-01", periods=5)
cube = xr.Dataset(coords={"time": days, "y": np.arange(78.0, -1, -2), "x": np.arange(0.0, 100, 2)})
day = cube.time.dt.day - 3

waves = rng.normal(size=(300, 3)) / np.sqrt(rng.chisquare(2, (300, 1))) * [1 / 8, 1 / 8, 1 / 2]
phases = (c * day + b * cube.y + a * (cube.x - 3 * day) + rng.uniform(0, 7) for a, b, c in waves)
truth = 291 + sum(map(np.cos, phases)) / 10
cloud = np.hypot(cube.x - 50 - 22 * day, cube.y - 40 - 12 * np.sin(2 * day)) < 20 + 4 * np.sin(cube.x / 5 + cube.y / 7)
cube["sst"] = (truth + rng.normal(0, 0.1, truth.shape)).where(~cloud).assign_attrs(units="K")

cube.sst.plot(col="time", size=2.3, aspect=1.1, cmap="magma", vmin=287.5, vmax=294)

# %%
# Fill the gaps
# -------------
# The cube goes in as it is. jaxfrk finds its axes, and warns of how many cells are empty. The results come back on the
# same grid, in the same order and with the same units. ``std`` is the instrument's error, and without it the fit would
# estimate one.

fit = jaxfrk.fit("sst ~ 1", cube, time="time", std=0.1)
filled = fit.predict(cube)
draws = fit.simulate(cube, draws=20)
filled.to_netcdf("filled.nc")
draws.to_netcdf("draws.nc")
print(filled)

# %%
# This is the middle day. The days before and after show what lies under its cloud, so the map keeps more than the rim
# of the gap could tell. The prediction is still smoother than the truth. A draw is as rough as the truth, and shows one
# thing that could be there.

# sphinx_gallery_thumbnail_number = 2
panels = {
    "measured": cube.sst,
    "prediction": filled["mean"],
    "truth": truth,
    "one draw": draws.isel(draw=0),
    "another draw": draws.isel(draw=1),
}
figure, axes = pyplot.subplots(2, 3, figsize=(11, 5.6), layout="constrained", subplot_kw={"aspect": 1})
for ax, (title, values) in zip(axes.flat, panels.items(), strict=False):
    values.isel(time=2).plot(ax=ax, cmap="magma", vmin=287.5, vmax=294, cbar_kwargs={"label": "K"})
    ax.set_title(title)
filled.sd.isel(time=2).plot(ax=axes[1, 2], cbar_kwargs={"label": "K"})
axes[1, 2].set_title("standard error")

# %%
# Check the result
# ----------------
# About 95% of the hidden values should lie within their intervals.

inside = (filled.lower < truth) & (truth < filled.upper)
print(f"Under the clouds, the intervals hold {inside.where(cloud).mean():.0%} of the true values.")

# %%
# Draws answer questions that a map of means cannot. How large is the area of warm water on each day? We work it out on
# each draw, and the spread of the results is its uncertainty. A cell has 4 km².

warm = 4 * (draws > 291.5).sum(("x", "y"))
pd.DataFrame(
    {
        "km² above 291.5 K": warm.mean("draw").to_series(),
        "standard error": warm.std("draw").to_series(),
        "truth": 4 * (truth > 291.5).sum(("x", "y")).to_series(),
    }
).round()
