"""
A front, and a warp
===================

Where two currents meet, the temperature jumps, and on either side it hardly changes. A stationary model has one
covariance for the whole map, so it has to compromise. A warp lets the covariance change: it bends and stretches the map
until one covariance fits everywhere.
"""

# %%
# We simulate 700 measurements around a winding front.

import numpy as np
import pandas as pd
from matplotlib import pyplot

import jaxfrk
from jaxfrk import plot

rng = np.random.default_rng(0)


def temperature(at):
    return 14 + 2 * np.tanh(30 * (at.y - 0.5 - 0.12 * np.sin(6 * at.x))) + 0.4 * np.sin(4 * at.x + 3 * at.y)


def measure(count):
    table = pd.DataFrame({"x": rng.random(count), "y": rng.random(count)})
    return table.assign(temp=temperature(table) + rng.normal(0, 0.15, count))


data, held_out = measure(700), measure(2000)

# %%
# Fit with and without a warp
# ---------------------------
# ``warp="auto"`` learns a warp, and keeps it only if it predicts a part of the data better. The summary reports that
# trial.

stationary = jaxfrk.fit("temp ~ 1", data, ("x", "y"))
warped = jaxfrk.fit("temp ~ 1", data, ("x", "y"), warp="auto")
print(warped.summary())

# %%
# The stationary model must be rough enough for the front, so it follows the noise in the calm water too. The warped one
# is smooth there.

figure, axes = pyplot.subplots(2, 2, figsize=(9, 7.4), layout="constrained")
for row, (name, fit) in zip(axes, {"stationary": stationary, "warped": warped}.items(), strict=True):
    plot.maps(fit, size=100, data=False, ax=list(row))
    for ax in row:
        ax.set_title(f"{name}: {ax.get_title()}")

# %%
# This is the warp that the fit has learnt. On the right, it has straightened the front and pulled it wider. The field
# can then have a long range along the front, and a short one across it.

# sphinx_gallery_thumbnail_number = 2
plot.warp(warped)

# %%
# The scores on held-out measurements say what that is worth. No model could have an RMSE below 0.15, which is the
# noise.

pd.DataFrame({"stationary": stationary.score(held_out), "warped": warped.score(held_out)}).round(3)
