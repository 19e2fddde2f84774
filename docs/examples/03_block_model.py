"""
A block model and its grade-tonnage curve
=========================================

Thirty boreholes cut a copper deposit. We predict the grade of each mining block, and then how many tonnes lie above
each cutoff grade, with intervals.
"""

# %%
# The simulated deposit lies in layers that dip to the east. Each hole has an assay every 5 m, and the grades are
# log-normal.

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import pyplot

import jaxfrk
from jaxfrk import plot

rng = np.random.default_rng(0)
waves = rng.normal(size=(3, 300)) / np.sqrt(rng.chisquare(2, 300)) / [[90], [90], [14]]
phases = rng.uniform(0, 2 * np.pi, 300)


def grade(x, y, z):  # per cent of copper
    return 0.4 * np.exp(0.05 * np.cos(np.stack([x, y, z + 0.1 * x], axis=-1) @ waves + phases).sum(axis=-1))


collars = pd.DataFrame({"hole": range(30), "x": rng.uniform(0, 500, 30), "y": rng.uniform(0, 400, 30)})
assays = collars.merge(pd.DataFrame({"z": np.arange(-97.5, 0, 5)}), how="cross")
assays["cu"] = grade(assays.x, assays.y, assays.z) * np.exp(rng.normal(0, 0.1, len(assays)))

# %%
# Fit the logs
# ------------
# With three coordinates, the fit finds a range for each direction. ``std`` is the laboratory's error, here 10%. Any
# further nugget then counts as real, and so adds to the metal.

fit = jaxfrk.fit("np.log(cu) ~ 1", assays, ("x", "y", "z"), std=0.1)
print(fit.summary())

# %%
# ``scale="data"`` undoes the log, so the maps show the expected grade. These are two levels of the mine.

plot.maps(fit, scale="data", slices={"z": [-72.5, -27.5]}, size=60)

# %%
# A vertical section shows the layers.

plot.maps(fit, scale="data", slices={"y": 200})

# %%
# Leave out whole holes
# ---------------------
# Random folds leave each assay its neighbours in the same hole, so they flatter the map. A block is not in a hole.
# Leaving out whole holes gives the error that matters.

options = {"coords": ("x", "y", "z"), "std": 0.1}
pd.DataFrame(
    {
        "random assays": jaxfrk.cross_validate("np.log(cu) ~ 1", assays, **options).scores,
        "whole holes": jaxfrk.cross_validate("np.log(cu) ~ 1", assays, groups="hole", **options).scores,
    }
).round(2)

# %%
# Grade and tonnage
# -----------------
# The blocks are 50 × 50 × 10 m, and at 2.7 t/m³ each has 0.0675 million tonnes. Predicted grades are smoother than
# real ones, so a curve made from them is biased. We draw 100 possible deposits instead, and make a curve for each.

# sphinx_gallery_thumbnail_number = 3
blocks = fit.predict_grid(spacing=(50, 50, 10), bounds=(0, 0, -100, 500, 400, 0), block="cell", scale="data")
grades = fit.simulate(blocks, draws=100, block="cell", scale="data")
cutoff = xr.DataArray(cutoffs := np.arange(11) / 10, {"cutoff": cutoffs})
tonnes = 0.0675 * (grades > cutoff).sum(("x", "y", "z"))
ore_grade = grades.where(grades > cutoff).mean(("x", "y", "z"))
tonnes.quantile([0.025, 0.5, 0.975], "draw").to_pandas().T.round(1)

# %%
# Here the true blocks are known, so we can draw their curves too.

offsets = rng.uniform(-0.5, 0.5, (100, 3)) * [50, 50, 10]
z, y, x = xr.broadcast(blocks.z, blocks.y, blocks.x)
truth = x.copy(data=np.mean([grade(x + dx, y + dy, z + dz) for dx, dy, dz in offsets], axis=0))
kriged, space = blocks["mean"], ("x", "y", "z")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
for ax, drawn, label in (left, tonnes, "million tonnes above the cutoff"), (right, ore_grade, "their mean grade, % Cu"):
    ax.fill_between(cutoffs, *drawn.quantile([0.025, 0.975], "draw"), alpha=0.3, label="95% of the draws")
    ax.set(xlabel="cutoff, % Cu", ylabel=label)
for values, style, label in (truth, "k-", "truth"), (kriged, "C3--", "from the predicted grades"):
    left.plot(cutoffs, 0.0675 * (values > cutoff).sum(space), style, label=label)
    right.plot(cutoffs, values.where(values > cutoff).mean(space), style)
left.legend()
