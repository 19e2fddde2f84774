"""Effective samples per second of NUTS on 500 Poisson counts, beside a plain NumPyro model of the same posterior."""

import multiprocessing
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import jaxfrk
from benchmarks.measure import Rows
from benchmarks.polygons import CENTRES, field
from jaxfrk import core
from jaxfrk.defaults.posing import pose
from jaxfrk.defaults.problem import Choices
from jaxfrk.encoding.training import Measurement, Reading, encode
from jaxfrk.inference.sampling.diagnostics import diagnose
from jaxfrk.inference.sampling.hyperpriors import sample_parameters

CHAINS = 4


def plain(start: core.Model, data: core.Data, beta_sd: float, draws: int) -> tuple[np.ndarray, np.ndarray]:
    """Sample the textbook non-centred model, with NumPyro's own defaults."""

    def model() -> None:
        latent = core.field("field", start.basis, start.prior, data.coords)
        scale = sample_parameters(start.noise, "noise", 2, {}).fine_scale ** 0.5
        latent += scale * numpyro.sample("fine", dist.Normal().expand((len(latent),)))
        latent += numpyro.sample("intercept", dist.Normal(start.beta[0], beta_sd))
        numpyro.sample("z", dist.Poisson(jax.numpy.exp(latent)), obs=data.response)

    sampler = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=250, num_samples=draws, num_chains=CHAINS, progress_bar=False
    )
    sampler.run(jax.random.key(0))
    found = sampler.get_samples(group_by_chain=True)
    names = "intercept", "noise.fine_scale", "field.variance", "field.range", "field.smoothness", "field.anisotropy"
    values = np.concatenate([np.reshape(found[name], (CHAINS, draws, -1)) for name in names], axis=2)
    return values, np.asarray(sampler.get_extra_fields()["diverging"])


def report(values: np.ndarray, diverging: np.ndarray, seconds: float) -> dict[str, float]:
    """Describe the worst parameter."""
    r_hat, size = diagnose(values)
    found = {"draws": values.shape[1], "R-hat": r_hat.max(), "ESS": size.min(), "divergent": diverging.mean()}
    return found | {"seconds": seconds, "ESS / s": size.min() / seconds}


def efficiency(samplers: Sequence[str]) -> Rows:
    """Run each in a process of its own, so that each is cold."""
    for sampler in samplers:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield sampler, pool.submit(_sample, sampler).result()


def _sample(sampler: str) -> dict[str, float]:
    if sampler == "plain":
        numpyro.set_host_device_count(CHAINS)
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    pixels = rng.permutation(len(CENTRES))[:500]
    counts = rng.poisson(np.exp(1.5 + 0.7 * field(rng, 1.5, 0.2)[pixels]))
    table = pd.DataFrame(CENTRES[pixels], columns=["x", "y"]).assign(z=counts)

    if sampler == "plain":
        reading = Reading("z ~ 1", ("x", "y"), measurement=Measurement("poisson"))
        start, data = pose(encode({0: table}, reading), Choices(neighbours=0))[:2]
        beta_sd = 10 * float(start.family.guess(data.response, np.ones(500)).std())
        started = time.perf_counter()
        values, diverging = plain(start, data, beta_sd, 750)
    else:
        options = {"neighbours": 0} if sampler == "lattices" else {}
        started = time.perf_counter()
        drawn = jaxfrk.fit("z ~ 1", table, ("x", "y"), family="poisson", method="nuts", **options)._stored.chains
        values, diverging = np.concatenate([drawn.values, drawn.beta], axis=2), drawn.diverging
    return report(values, diverging, time.perf_counter() - started)
