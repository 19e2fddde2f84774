"""
A thousand fits, and a gradient
===============================

Simulation studies, daily maps and maps of many species all need the same model fitted many times. ``by`` fits one model
to each group of rows, in batches. On a GPU the groups of a batch run side by side.
"""

# %%
# We simulate a thousand small surveys. Each has its own 80 sites, its own field and its own amount of noise.

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib import pyplot

import jaxfrk
from jaxfrk import core, plot

rng = np.random.default_rng(0)
noise = np.linspace(0.1, 0.5, 1000)


waves = 3 * rng.normal(size=(2, 1000, 100)) / np.sqrt(rng.chisquare(3, (1000, 100)) / 3)
phases = rng.uniform(0, 2 * np.pi, (1000, 100))


def field(at):
    east, north = waves[:, at.survey] * at[["x", "y"]].to_numpy().T[:, :, None]
    return pd.Series(np.cos(east + north + phases[at.survey]).sum(axis=1) / 10)


def sites(count):
    x, y = rng.random((2, 1000 * count))
    return pd.DataFrame({"survey": np.arange(1000).repeat(count), "x": x, "y": y})


table = sites(80)
table["z"] = field(table) + rng.normal(0, noise[table.survey])

# %%
# One call
# --------
# ``status`` says what became of each group. One that cannot be fitted does not stop the others.

fits = jaxfrk.fit("z ~ 1", table, ("x", "y"), by="survey")
fits.status.head()

# %%
# The estimates of all the groups come in one table, and so do the predictions. With only 80 sites, noise is hard to
# tell from a rough field. So the estimates on the left scatter, and they lean low. That makes the 95% intervals a
# little cautious: on the right, they hold the true field slightly more often than they claim.

found = fits.parameters.estimate.xs("error + fine-scale variance", level=1) ** 0.5
new = sites(10)
predicted = fits.predict(new)
inside = field(new).between(predicted.lower, predicted.upper).groupby(noise[new.survey // 100 * 100 + 50]).mean()

figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 4), layout="constrained")
left.scatter(noise, found, s=5)
left.axline((0, 0), slope=1, color="black")
left.set(xlabel="true sd of the noise", ylabel="estimated sd")
right.plot(inside, "o-")
right.axhline(0.95, color="black")
right.set(xlabel="true sd of the noise", ylabel="coverage, in each hundred surveys", ylim=(0.8, 1))

# %%
# Differentiate through a fit
# ---------------------------
# Each group's fit is an ordinary one. Its ``model`` and its ``data`` are objects that JAX can differentiate, through
# the pure functions of ``jaxfrk.core``. So we can ask which way each site should move, to lower the average variance of
# the map.

jax.config.update("jax_enable_x64", True)
model, data = fits[300].model, fits[300].data
grid = core.Points(np.indices((15, 15)).reshape(2, -1).T / 14, np.ones((225, 1)))


def uncertainty(coords):
    return core.predict(model, core.Data(coords, data.response, data.covariates), grid).variance.mean()


slope = jax.grad(uncertainty)(jnp.asarray(data.coords))

# %%
# The arrows point into the gaps.

figure = plot.maps(fits[300], size=80)
figure.axes[1].quiver(*data.coords.T, *-slope.T, color="white")
figure
