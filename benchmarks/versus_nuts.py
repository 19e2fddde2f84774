"""Expectation propagation beside a long run of NUTS on the exact model, at the same parameters."""

from collections.abc import Sequence

import jax
import numpy as np
import numpyro
from scipy.spatial.distance import cdist

from benchmarks.measure import Rows
from jaxfrk import core, kernels

_FAMILIES = {"presences": core.Binomial, "counts": core.Poisson, "tweedie": lambda: core.Tweedie(2.0, 1.5)}
_RANGE = 0.2


def compare(families: Sequence[str], variances: Sequence[float], rows: int, draws: int) -> Rows:
    """Yield the errors of the field's means, in standard deviations, and of those, as a share."""
    with jax.enable_x64():
        for name in families:
            for variance in variances:
                yield f"{name}, variance {variance}", _errors(_FAMILIES[name](), variance, rows, draws)


def _errors(family: core.Family, variance: float, rows: int, draws: int) -> dict[str, float]:
    rng, size = np.random.default_rng(0), np.ones(rows)
    coords = rng.random((rows, 2))
    h = 3**0.5 * cdist(coords, coords) / _RANGE
    root = np.linalg.cholesky(variance * ((1 + h) * np.exp(-h) + 1e-9 * np.eye(rows)))
    response = np.asarray(family.given(root @ rng.normal(size=rows), size).sample(jax.random.key(0)), float)

    def exact() -> None:
        white = numpyro.sample("white", numpyro.distributions.Normal().expand([rows]))
        numpyro.sample("response", family.given(root @ white, size), obs=response)

    sampler = numpyro.infer.MCMC(numpyro.infer.NUTS(exact), num_warmup=500, num_samples=draws, progress_bar=False)
    sampler.run(jax.random.key(1))
    field = np.asarray(sampler.get_samples()["white"]) @ root.T
    model = core.Vecchia(kernels.Matern(1.5, variance, _RANGE), core.Noise(), family=family, tile=32, neighbours=96)
    found = core.predict(model, core.Data(coords, response), core.Points(coords))
    of_mean = np.abs(found.mean - field.mean(axis=0)) / field.std(axis=0)
    of_sd = np.abs(found.variance**0.5 / field.std(axis=0) - 1)
    return {"mean": of_mean.mean(), "worst mean": of_mean.max(), "sd": of_sd.mean(), "worst sd": of_sd.max()}
