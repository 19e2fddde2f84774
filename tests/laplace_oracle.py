"""The Laplace approximation in dense NumPy, from SciPy's densities and numerical derivatives."""

import numpy as np
from scipy import linalg, special, stats

from jaxfrk import core
from tests import oracle
from tests.families import references

LINKS = {
    "identity": (lambda mean: mean, lambda t: t),
    "log": (np.log, np.exp),
    "sqrt": (np.sqrt, np.square),
    "inverse": (np.reciprocal, np.reciprocal),
    "logit": (special.logit, special.expit),
    "probit": (special.ndtri, special.ndtr),
    "cloglog": (lambda p: np.log(-np.log1p(-p)), lambda t: -np.expm1(-np.exp(t))),
}


def link_of(family):
    if isinstance(family, core.BoxCox):
        return lambda z: special.boxcox(z, family.power), lambda t: special.inv_boxcox(t, family.power)
    return LINKS[family.link.name]


def distribution(family, t, size):
    return references.distribution(family, t if isinstance(family, core.BoxCox) else link_of(family)[1](t), size)


def draw(family, t, size, rng):
    drawn = distribution(family, t, size).rvs(random_state=rng) * 1.0
    return size * link_of(family)[1](drawn) if isinstance(family, core.BoxCox) else drawn


def log_density(family, z, t, size, censored=None):
    found = distribution(family, t, size)
    if censored is not None:
        limit = link_of(family)[0](z / size) if isinstance(family, core.BoxCox) else z
        return np.choose(censored + 1, [found.logcdf(limit), log_density(family, z, t, size), found.logsf(limit)])
    if isinstance(family, core.BoxCox):
        return found.logpdf(link_of(family)[0](z / size)) + family.power * np.log(z / size) - np.log(z)
    return found.logpmf(z) if family.counts else found.logpdf(z)


class Dense:
    """In terms of standard normal variables u, of which the field at the sites is a linear function."""

    def __init__(self, model, data):
        self.model, self.data = model, data
        self.support, weight = oracle._support(data)
        self.row, self.site = self.support.nonzero()
        self.trend = data.covariates[self.row] @ model.beta
        if data.footprint_covariates is not None:
            self.trend[data.points :] = data.footprint_covariates @ model.beta
        self.root = oracle.basis_matrix(model.basis, data.coords) @ np.linalg.cholesky(
            oracle.prior_covariance(model.prior)
        )
        if model.noise.log_fine_scale is not None:
            self.root = np.hstack([self.root, np.diag(np.sqrt(np.exp(model.noise.log_fine_scale) * weight))])

    def rows(self, u):
        """Each row's latent value, and its derivatives in u."""
        link, inverse = link_of(self.model.family)
        entries, weights = self.trend + (self.root @ u)[self.site], self.support[self.row, self.site]
        t = link(np.bincount(self.row, weights * inverse(entries)))
        slope, own = (oracle.derivative(lambda h, y=y: inverse(y + h), 1e-3) for y in (entries, t))
        jacobian = np.zeros_like(self.support)
        jacobian[self.row, self.site] = weights * slope / own[self.row]
        return t, jacobian @ self.root

    def log_density(self, t):
        return log_density(self.model.family, self.data.response, t, self.data.size, self.data.censored)

    def common_curvature(self, family, scores):
        """That of a Gaussian with the same peak, for the identity link. A censored row has its own squared score."""
        found = (self.data.size * distribution(family, 0.0, 1.0).pdf(0) / stats.norm.pdf(0)) ** 2
        return found if self.data.censored is None else np.where(self.data.censored == 0, found, scores**2)

    def laplace(self):
        u = np.zeros(self.root.shape[1])
        for _ in range(500):
            t, jacobian = self.rows(u)

            def score(shift, t=t):
                return oracle.derivative(lambda h: self.log_density(t + shift + h), 3e-3)

            weight = -oracle.derivative(score, 3e-3)
            convex = np.eye(len(u)) + jacobian.T * np.abs(weight) @ jacobian
            step = linalg.solve(convex, jacobian.T @ score(0) - u, assume_a="pos")
            if np.abs(step).max() < 1e-10:
                if isinstance(family := self.model.family, core.StudentT):
                    weight = self.common_curvature(family, score(0))
                weight[self.data.points :] = np.abs(weight[self.data.points :])
                hessian = np.eye(len(u)) + jacobian.T * weight @ jacobian
                return self.log_density(t).sum() - u @ u / 2 - np.linalg.slogdet(hessian)[1] / 2
            u += step / max(np.abs(jacobian @ step).max() / 0.2, 1)
        raise AssertionError("the oracle found no mode")
