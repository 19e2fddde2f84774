"""
A disease map
=============

Children in 80 villages are tested for malaria. We compare three models, report how much a bed net helps, and map the
risk for a child of three.
"""

# %%
# In this simulated survey, the odds of infection rise by 20% with each year of age, and a net halves them. The risk
# also varies from place to place, for reasons that nobody has measured.

import numpy as np
import pandas as pd
from matplotlib import pyplot
from scipy.special import expit

import jaxfrk
from jaxfrk import plot

rng = np.random.default_rng(0)
villages = pd.DataFrame({"x": rng.uniform(0, 120, 80), "y": rng.uniform(0, 80, 80)})
children = villages.loc[villages.index.repeat(20)].reset_index(drop=True)
children["age"], children["net"] = rng.uniform(0.5, 6, 1600), rng.integers(2, size=1600)
place = 1.3 * np.sin(children.x / 16) * np.cos(children.y / 20)
children["infected"] = rng.binomial(1, expit(-1 + np.log(1.2) * children.age + np.log(0.5) * children.net + place))
children.head()

# %%
# Compare three models
# --------------------
# ``family="bernoulli"`` is for outcomes of 0 or 1. The first model has no spatial field, so it is an ordinary logistic
# regression. The second has only the field, and the third has both.

options = {"data": children, "coords": ("x", "y"), "family": "bernoulli"}
fits = {
    "covariates": jaxfrk.fit("infected ~ age + net", basis="none", neighbours=0, **options),
    "field": jaxfrk.fit("infected ~ 1", **options),
    "both": jaxfrk.fit("infected ~ age + net", **options),
}
jaxfrk.compare(fits).round(2)

# %%
# The best model comes first. The ``log_score`` says how well each child is predicted from all the others. The other two
# models fall behind by several standard errors, so both the covariates and the field earn their place.
#
# Odds ratios
# -----------
# The coefficients are log odds, so their exponentials are odds ratios. The true ones are 1.2 and 0.5.

np.exp(fits["both"].contrast()[["estimate", "lower", "upper"]]).round(2)

# %%
# The map
# -------
# Age and nets belong to a child, and not to a place. So a map needs one value of each, which ``constants`` gives. This
# is the probability of infection for a child of three who has no net. The dots are the shares of all the children
# tested.

plot.maps(fits["both"], constants={"age": 3, "net": 0}, size=100)

# %%
# To plan a campaign, it is more useful to know where the risk is surely high. ``exceed`` gives the probability that it
# is above one half.

grid = fits["both"].predict_grid(100, constants={"age": 3, "net": 0}, exceed=0.5)
figure, ax = pyplot.subplots(figsize=(7, 4), layout="constrained", subplot_kw={"aspect": 1})
label = {"label": "probability that the risk is above one half"}
grid["above_0.5"].plot(ax=ax, cmap="RdBu_r", levels=[0, 0.05, 0.2, 0.8, 0.95, 1], cbar_kwargs=label)
