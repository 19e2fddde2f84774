"""
Several variables
=================

Zinc is cheap to measure, and we have it at 400 sites. Cadmium is costly, and we have it at 40 of those. The two metals
come from the same sources, so zinc can sharpen the map of cadmium. That is cokriging.
"""

# %%
# In the simulated soil, the logs of the metals share one pattern, and cadmium has a weaker one of its own. The table
# has a column for each metal, which is empty where it was not measured.

import numpy as np
import pandas as pd
from matplotlib import pyplot

import jaxfrk
from jaxfrk import plot

rng = np.random.default_rng(0)
waves, phases = rng.normal(size=(2, 2, 300)) / np.sqrt(rng.chisquare(3, 300)) * 2, rng.uniform(0, 7, (2, 1, 300))


def soil(x, y):
    shared, own = np.cos(np.c_[x, y] @ waves + phases).sum(axis=-1) / np.sqrt(150)
    return pd.DataFrame({"x": x, "y": y, "log_zinc": 4 + 0.5 * shared, "log_cadmium": 0.7 * shared + 0.2 * own})


samples = soil(*rng.uniform(0, 5, (2, 400)))
samples[["log_zinc", "log_cadmium"]] += rng.normal(0, 0.1, (400, 2))
samples.loc[40:, "log_cadmium"] = np.nan

# %%
# One fit for both
# ----------------
# A list of formulas fits the variables together. The summary shows how strongly they are correlated.

together = jaxfrk.fit(["log_cadmium ~ 1", "log_zinc ~ 1"], samples, ("x", "y"))
print(together.summary())

# %%
# For comparison, we also krige cadmium from its own 40 values.

alone = jaxfrk.fit("log_cadmium ~ 1", samples[:40], ("x", "y"))

centres = np.linspace(0, 5, 60)
truth = soil(*np.reshape(np.meshgrid(centres, centres), (2, -1)))
figure, axes = pyplot.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
plot.maps(alone, truth, ax=axes[0])
plot.maps(together, truth, variable="log_cadmium", ax=axes[1])
truth.set_index(["y", "x"]).log_cadmium.to_xarray().plot(ax=axes[2], cmap="viridis", center=False)
for ax, title in zip(axes, ["cadmium alone", "with zinc", "truth"], strict=True):
    ax.set(title=title, aspect=1)
    for drawn in ax.collections + ax.images:
        drawn.set_clim(truth.log_cadmium.min(), truth.log_cadmium.max())

# %%
# What is gained
# --------------
# We score both fits on 1,000 new measurements of cadmium. Lower errors are better, and the coverage should be near
# 0.95.

new = soil(*rng.uniform(0, 5, (2, 1000)))
new["log_cadmium"] += rng.normal(0, 0.1, 1000)
pd.DataFrame({"alone": alone.score(new), "with zinc": together.score(new, variable="log_cadmium")}).round(2)
