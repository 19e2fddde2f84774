"""
A kernel of your own, inside NumPyro
====================================

Some models need more than a formula. Here an observer visits 100 sites along a coast, four times each, and notes
whether a bird is heard. A bird that is there can be missed, so silence does not prove that a site is empty. We write
that *occupancy model* in NumPyro. jaxfrk supplies its spatial field, with a covariance that we define ourselves.
"""

# %%
# The kernel
# ----------
# A kernel is a class that gives the covariance of two points. This is the rational quadratic, whose correlation falls
# off slowly with distance.

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from matplotlib import pyplot
from numpyro import distributions

import jaxfrk
from jaxfrk import core
from jaxfrk.kernels import Kernel

jax.config.update("jax_enable_x64", True)


class RationalQuadratic(Kernel):
    log_variance: float
    log_range: float

    def __call__(self, a, b):
        squared = jnp.sum((a - b) ** 2) * jnp.exp(-2 * self.log_range)
        return jnp.exp(self.log_variance) / (1 + squared)


# %%
# The data
# --------
# In the simulation, a bird that is present is heard on 40% of the visits.

rng = np.random.default_rng(0)
km = np.linspace(0, 100, 100)
true_chance = 1 / (1 + np.exp(-2.5 * np.sin(km / 9) - 0.5))
heard = rng.binomial(4, 0.4 * (rng.random(100) < true_chance))

# %%
# The model
# ---------
# ``core.latent`` is one term of an ordinary NumPyro model. It returns the field's values at the sites, and conditions
# each on its nearest neighbours, so its cost grows only in proportion to their number. We draw the kernel's parameters
# first, so they are sampled too.


def model(coords, heard):
    log_variance = numpyro.sample("log_variance", distributions.Normal(1, 0.7))
    log_range = numpyro.sample("log_range", distributions.Normal(np.log(12), 0.5))
    field = core.latent("field", RationalQuadratic(log_variance, log_range), coords, neighbours=6)
    occupied = numpyro.deterministic("occupied", jax.nn.sigmoid(numpyro.sample("mean", distributions.Normal()) + field))
    detection = numpyro.sample("detection", distributions.Beta(1, 1))
    if_present = distributions.Binomial(4, detection)
    numpyro.sample("heard", distributions.ZeroInflatedDistribution(if_present, gate=1 - occupied), obs=heard)


sampler = numpyro.infer.MCMC(
    numpyro.infer.NUTS(model, target_accept_prob=0.9),
    num_warmup=400,
    num_samples=500,
    num_chains=2,
    chain_method="vectorized",
    progress_bar=False,
)
sampler.run(jax.random.key(0), km[:, None], heard)

# %%
# ``r_hat`` should be near 1, and no step should have diverged. The true probability of detection is 0.4.

chains = sampler.get_samples(group_by_chain=True)
print(sampler.get_extra_fields()["diverging"].sum(), "steps diverged.")
scalars = {name: chains[name] for name in ("detection", "mean", "log_variance", "log_range")}
pd.DataFrame(numpyro.diagnostics.summary(scalars)).T.astype(float).round(2)

# %%
# The result
# ----------
# The same kernel works in ``jaxfrk.fit``. That simpler model maps where the bird was heard at least once, and knows
# nothing of those that were missed.

table = pd.DataFrame({"km": km, "heard": heard > 0})
simple = jaxfrk.fit("heard ~ 1", table, "km", family="bernoulli", kernel=RationalQuadratic(1.0, np.log(12)))

occupied = sampler.get_samples()["occupied"]
figure, ax = pyplot.subplots(figsize=(8, 4.4), layout="constrained")
ax.fill_between(km, *np.quantile(occupied, [0.025, 0.975], axis=0), alpha=0.25, label="95% interval")
ax.plot(km, occupied.mean(axis=0), label="occupancy model")
ax.plot(km, simple.predict(table)["mean"], "C1--", label="heard at least once")
ax.plot(km, true_chance, "k", label="truth")
ax.plot(km, np.where(heard > 0, 1.04, -0.04), "k|")
ax.set(xlabel="km along the coast", ylabel="probability that a site is occupied")
figure.legend(loc="outside upper center", ncols=4, frameon=False)
