"""The likelihoods of the families from SciPy, and for the Tweedie from its definition."""

import numpy as np
from scipy import special, stats

from jaxfrk import core


class Tweedie:
    """A Poisson number of gamma amounts, with every likely number summed."""

    def __init__(self, mean, phi, power):
        self.rate, self.shape = mean ** (2 - power) / (phi * (2 - power)), (2 - power) / (power - 1)
        self.scale = phi * (power - 1) * mean ** (power - 1)

    def _sum(self, name, z):
        counts = np.arange(1, 150 + int(3 * max(self.rate.max(), np.max(z / self.scale) / self.shape)))[:, None]
        own = getattr(stats.gamma, name)(np.where(z > 0, z, 1e-300), counts * self.shape, scale=self.scale)
        return special.logsumexp(stats.poisson.logpmf(counts, self.rate) + own, axis=0)

    def logpdf(self, z):
        return np.where(z > 0, self._sum("logpdf", z), -self.rate)

    def logcdf(self, z):
        return np.logaddexp(-self.rate, np.where(z > 0, self._sum("logcdf", z), -np.inf))

    def logsf(self, z):
        return self._sum("logsf", z)

    def rvs(self, random_state):
        return random_state.gamma(random_state.poisson(self.rate) * self.shape, self.scale)


class Inflated:
    def __init__(self, counts, share):
        self.counts, self.share = counts, share

    def logpmf(self, z):
        return np.log(self.share * (z == 0) + (1 - self.share) * self.counts.pmf(z))

    def rvs(self, random_state):
        drawn = self.counts.rvs(random_state=random_state)
        return drawn * (random_state.random(drawn.shape) > self.share)


def distribution(family, mean, size):
    """That of a measurement with this mean per unit. For Box-Cox, that of its transform with this latent value."""
    mean, phi = size * mean, np.exp(getattr(family, "log_dispersion", 0))
    share = special.expit(getattr(family, "logit_inflation", 0))
    return {
        core.Binomial: lambda: stats.binom(np.round(size).astype(int), mean / size),
        core.Poisson: lambda: stats.poisson(mean),
        core.NegativeBinomial: lambda: stats.nbinom(1 / phi, 1 / (1 + phi * mean)),
        core.ZeroInflatedPoisson: lambda: Inflated(stats.poisson(mean), share),
        core.ZeroInflatedNegativeBinomial: lambda: Inflated(stats.nbinom(1 / phi, 1 / (1 + phi * mean)), share),
        core.Gamma: lambda: stats.gamma(1 / phi, scale=phi * mean),
        core.InverseGaussian: lambda: stats.invgauss(mean * phi, scale=1 / phi),
        core.LogNormal: lambda: stats.lognorm(phi**0.5, scale=mean * np.exp(-phi / 2)),
        core.Tweedie: lambda: Tweedie(mean, phi, 1 + special.expit(family.logit_excess)),
        core.Beta: lambda: stats.beta(mean / size / phi, (1 - mean / size) / phi),
        core.Normal: lambda: stats.norm(mean, phi**0.5),
        core.StudentT: lambda: stats.t(2 + np.exp(family.log_excess), mean, phi**0.5),
        core.BoxCox: lambda: stats.norm(mean / size, phi**0.5),
    }[type(family)]()
