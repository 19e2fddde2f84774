"""The model in dense NumPy, from its definition and with n × n covariances. It calls none of the package's numerics."""

import functools

import numpy as np
from scipy import linalg, special, stats
from scipy.interpolate import BSpline, CubicSpline

from jaxfrk.basis.effects.additive import Additive
from jaxfrk.basis.effects.levels import Levels
from jaxfrk.basis.effects.periods import Periods
from jaxfrk.basis.effects.smooth import Smooth
from jaxfrk.models.targets import Regions
from jaxfrk.priors.blocks import Blocks
from jaxfrk.priors.independent import Independent
from jaxfrk.priors.serial import Serial

_SPLINE = BSpline.basis_element([0, 1, 2, 3], extrapolate=False)


def _term_matrix(term, coords):
    own, basis = coords[:, term.start : term.stop], term.basis
    if isinstance(basis, Levels):
        return 1.0 * (own == np.arange(basis.count))
    if isinstance(basis, Smooth):
        x = (own - basis.ends[0]) / np.ptp(basis.ends)
        spline, inside = CubicSpline(basis.knots, basis.values, bc_type="natural"), x[:, 0].clip(0, 1)
        return spline(inside) + (x - inside[:, None]) * spline(inside, 1)
    if isinstance(basis, Periods):
        return np.einsum("ni,nt->nit", basis_matrix(basis.space, own[:, :-1]), own[:, -1:] == basis.times).reshape(
            len(own), -1
        )
    return basis_matrix(basis, own) * (1 if term.factor is None else coords[:, [term.factor]] - term.centre)


def between_periods(prior):
    times, lags = np.array(prior.times) - prior.origin, np.abs(np.subtract.outer(prior.times, prior.times))
    if prior.kind == "random_walk":
        return 1 + (np.add.outer(np.abs(times), np.abs(times)) - lags) / 2
    return special.expit(prior.logit_correlation) ** lags if prior.kind == "ar1" else np.eye(len(times))


def basis_matrix(basis, coords, prune=True):
    if isinstance(basis, Additive):
        return np.hstack([_term_matrix(term, np.asarray(coords)) for term in basis.parts])
    position = (np.asarray(coords) - basis.origin) / basis.spacing
    blocks = []
    for grid in basis.grids:
        block = np.ones((len(position), 1))
        for axis, count in enumerate(grid.shape):
            u = (position[:, axis, None] - grid.start[axis]) / grid.stride - np.arange(count)
            block = np.einsum("na,nb->nab", block, np.nan_to_num(_SPLINE(u))).reshape(len(position), -1)
        blocks.append(block[:, np.frombuffer(grid.kept, "<i4")] if prune and grid.kept else block)
    return np.hstack(blocks)


def prior_covariance(prior):
    if isinstance(prior, Blocks):
        return linalg.block_diag(*map(prior_covariance, prior.priors))
    if isinstance(prior, Serial):
        return np.kron(prior_covariance(prior.space), between_periods(prior))
    if isinstance(prior, Independent):
        return np.diag(np.repeat(np.exp(prior.log_variance), prior.sizes))
    blocks = []
    for level, shape in enumerate(prior.shapes):
        weights = np.exp(np.asarray(prior.anisotropy[level]) @ linalg.helmert(len(shape)))
        laplacian, identity = 0, np.eye(np.prod(shape))
        for axis, weight in enumerate(weights):
            factors = [np.eye(count) for count in shape]
            factors[axis] = np.diff(factors[axis], axis=0).T @ np.diff(factors[axis], axis=0)
            laplacian = laplacian + weight * functools.reduce(np.kron, factors)
        kappa2, m = np.exp(-2 * prior.log_range[level]), special.expit(prior.logit_smoothness[level])
        block = np.linalg.inv((kappa2 * identity + laplacian) @ ((m * kappa2 + 1 - m) * identity + m * laplacian))
        blocks.append(block * np.exp(prior.log_variance[level]) / block.diagonal().mean())
    return linalg.block_diag(*blocks)


def _process_covariance(model, a, b, weight=1.0):
    smooth = basis_matrix(model.basis, a) @ prior_covariance(model.prior) @ basis_matrix(model.basis, b).T
    fine_scale = 0 if model.noise.log_fine_scale is None else np.exp(model.noise.log_fine_scale)
    return smooth + fine_scale * weight * (a[:, None] == b[None]).all(axis=2)


def _support(data):
    """C, and each site's v."""
    sites, areal = np.eye(len(data.coords)), data.footprints
    matrix = sites[slice(data.points) if data.site is None else data.site]
    if areal is not None:
        matrix = np.vstack([matrix, np.zeros((areal.count, len(sites)))])
        matrix[data.points + areal.row, areal.site] = areal.weight
    return matrix, np.ones(len(sites)) if data.fine_scale_weight is None else data.fine_scale_weight


def _rows(model, data):
    support, weight = _support(data)
    covariates = np.zeros((len(support), 0)) if data.covariates is None else data.covariates
    error = np.exp(0 if model.noise.log_error is None else model.noise.log_error)
    if data.source is not None:
        error = np.where(data.source < 0, 1, np.atleast_1d(error)[data.source])
    error = error * (np.ones(len(support)) if data.std is None else data.std**2)
    process = support @ _process_covariance(model, data.coords, data.coords, weight) @ support.T
    return support, covariates, process + np.diag(error)


def data_covariance(model, data):
    return _rows(model, data)[2]


def log_likelihood(model, data):
    _, covariates, covariance = _rows(model, data)
    return stats.multivariate_normal(covariates @ model.beta, covariance).logpdf(data.response)


def gls(model, data):
    _, covariates, covariance = _rows(model, data)
    weighted = np.linalg.solve(covariance, covariates)
    beta_covariance = np.linalg.inv(covariates.T @ weighted)
    return beta_covariance @ weighted.T @ data.response, beta_covariance


def kriging(model, data, new_coords, new_covariates):
    """The universal-kriging mean and covariance of the process."""
    support, covariates, covariance = _rows(model, data)
    beta, beta_covariance = gls(model, data)
    weight, same = _support(data)[1], (new_coords[:, None] == data.coords[None]).all(axis=2)
    cross = _process_covariance(model, new_coords, data.coords, weight) @ support.T
    among = _process_covariance(model, new_coords, new_coords, 1 + same @ (weight - 1))
    weights = np.linalg.solve(covariance, cross.T).T
    loading = new_covariates - weights @ covariates
    return (
        new_covariates @ beta + weights @ (data.response - covariates @ beta),
        among - weights @ cross.T + loading @ beta_covariance @ loading.T,
    )


def derivative(function, h=1e-2):
    """The derivative at zero, by sixth-order central differences."""
    return sum(c * (function(k * h) - function(-k * h)) for k, c in ((1, 45), (2, -9), (3, 1))) / (60 * h)


def matern(a, b, smoothness, scale):
    distance = np.linalg.norm(a[:, None] - b[None], axis=2) / scale
    return np.exp(-distance) if smoothness == 0.5 else (1 + 3**0.5 * distance) * np.exp(-(3**0.5) * distance)


class Joint:
    """Any linear Gaussian model, from a function that gives the basis matrix and the covariance of η."""

    def __init__(self, design, covariance, data, errors, fine_scale=0.0):
        self.design, self.covariance, self.data, self.fine_scale = design, covariance, data, fine_scale
        self.cross = covariance @ design(data.coords).T
        self.total = design(data.coords) @ self.cross + np.diag(errors)

    def log_likelihood(self, beta):
        return stats.multivariate_normal(self.data.covariates @ beta, self.total).logpdf(self.data.response)

    def coefficients(self, beta):
        gain = np.linalg.solve(self.total, self.cross.T).T
        return gain @ (self.data.response - self.data.covariates @ beta), self.covariance - gain @ self.cross.T

    def kriging(self, points):
        weighted = np.linalg.solve(self.total, self.data.covariates)
        beta_covariance = np.linalg.inv(self.data.covariates.T @ weighted)
        beta, functions = beta_covariance @ weighted.T @ self.data.response, self.design(points.coords)
        (mean, covariance), loading = self.coefficients(beta), points.covariates - functions @ self.cross @ weighted
        covariance = functions @ covariance @ functions.T + loading @ beta_covariance @ loading.T
        return points.covariates @ beta + functions @ mean, covariance + self.fine_scale * np.eye(len(loading))

    def check(self, predict, model, points, rng):
        """Compare predictions at the points, and of random sums of them."""
        (mean, covariance), n = self.kriging(points), len(points.coords)
        region, weight = np.arange(n) % 3, rng.normal(size=n)
        for where, sums in ((points, np.eye(n)), (Regions(points, region, weight, 3), np.eye(3)[:, region] * weight)):
            found = predict(model, self.data, where)
            np.testing.assert_allclose(found[:2], [sums @ mean, np.diag(sums @ covariance @ sums.T)], 1e-8, 1e-8)
