"""Every basis and every prior, each beside its definition in dense NumPy."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import interpolate, linalg, spatial, special

from jaxfrk import core
from jaxfrk.basis.wrappers import Projected
from jaxfrk.geometry.manifolds import Stereographic
from tests import oracle

RNG = np.random.default_rng(0)
GRID = np.indices((6, 6)).reshape(2, -1).T / 5
COARSE = np.indices((3, 3)).reshape(2, -1).T / 2
SCATTER = np.r_[[[0, 0], [0, 1], [1, 0], [1, 1]], RNG.random((110, 2))]
RING = linalg.toeplitz(np.isin(np.arange(36), [1, 6]) * 1.0)  # a graph on GRID, with some edges that wrap around
SHAPES = {
    "bisquare": lambda u: (1 - u**2) ** 2 * (u < 1),
    "wendland": lambda u: (1 - u) ** 6 * (35 * u**2 + 18 * u + 3) / 3 * (u < 1),
    "gaussian": lambda u: np.exp(-(u**2) / 2),
    "exponential": lambda u: np.exp(-u),
    "matern32": lambda u: (1 + 3**0.5 * u) * np.exp(-(3**0.5) * u),
    "thin_plate": lambda u: special.xlogy(u**2, u),
}


class Entry(NamedTuple):
    """A basis and a prior, and functions that give Φ at points and K from the prior's leaves."""

    basis: object
    matrix: Callable
    prior: object
    covariance: Callable


def haversine(a, b):
    (lon, lat), (other_lon, other_lat) = np.radians(a.T)[:, :, None], np.radians(b.T)[:, None]
    h = np.sin((lat - other_lat) / 2) ** 2 + np.cos(lat) * np.cos(other_lat) * np.sin((lon - other_lon) / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(np.minimum(h, 1)))


def unit_vectors(points):
    lon, lat = np.radians(points.T)
    return np.column_stack([np.cos(lon) * np.cos(lat), np.sin(lon) * np.cos(lat), np.sin(lat)])


def radial(shape, centres, scale, manifold=None, distance=spatial.distance.cdist):
    return core.Radial(shape, centres, scale, manifold), lambda s: SHAPES[shape](distance(s, centres) / scale)


def joined(*parts):
    return core.Concatenated([basis for basis, _ in parts]), lambda s: np.hstack([matrix(s) for _, matrix in parts])


def normalised(basis, matrix):
    return core.Normalised(basis), lambda s: matrix(s) / np.linalg.norm(matrix(s), axis=1, keepdims=True)


def splines():
    basis = core.Splines.covering([0, 0], [1, 1], 0.1, padding=0)
    return basis, functools.partial(oracle.basis_matrix, basis)


def projected():
    flat = core.Splines.covering([-2000, -2000], [2000, 2000], 500, padding=0)

    def matrix(s):  # about the north pole
        distance, lon = 2 * 6371 * np.tan(np.radians(90 - s[:, 1]) / 2), np.radians(s[:, 0])
        return oracle.basis_matrix(flat, np.column_stack([distance * np.sin(lon), -distance * np.cos(lon)]))

    return Projected(flat, Stereographic(0.0, 90.0, 6371.0)), matrix


def spherical_tents(mesh):
    def matrix(s):
        weights = np.linalg.solve(unit_vectors(mesh.vertices)[mesh.simplices].mT, unit_vectors(s).T[None])
        triangle, rows = weights.min(axis=1).argmax(axis=0), np.arange(len(s))
        values = np.zeros((len(s), len(mesh.vertices)))
        values[rows[:, None], mesh.simplices[triangle]] = weights[triangle, :, rows]
        return values / values.sum(axis=1, keepdims=True)

    return core.Tents(mesh), matrix


def fourier():
    def matrix(s):
        bands = [[(0, 2), (1, -1), (1, 1), (2, 0)], [(0, 1), (1, 0)]]
        phases = [(2 * np.pi * (s + 0.25) @ wave / 1.5, len(band)) for band in bands for wave in band]
        return np.column_stack([wave(phase) / count**0.5 for phase, count in phases for wave in (np.cos, np.sin)])

    return core.Fourier([-0.25, -0.25], [1.25, 1.25], 2), matrix


def wavelets():
    def along(x, cells, detail):
        if not detail:
            return np.maximum(1 - np.abs(cells * x[:, None] - np.arange(cells + 1)), 0)
        u = cells * x[:, None] - np.arange(-2, cells)
        return sum(q / 10 * np.maximum(1 - np.abs(2 * u - k), 0) for k, q in enumerate([1, -6, 10, -6, 1], 1))

    def matrix(s):
        families = [(cells, *kind) for cells in (4, 2) for kind in [(0, 1), (1, 0), (1, 1)]] + [(2, 0, 0)]
        products = (np.einsum("na,nb->nab", along(s[:, 0], c, a), along(s[:, 1], c, b)) for c, a, b in families)
        return np.hstack([product.reshape(len(s), -1) for product in products])

    return core.Wavelets([0, 0], [1, 1], 2, 2), matrix


def tabulated(basis):
    table = np.zeros((len(basis.mesh.vertices), basis.size))
    table[: len(SCATTER)] = basis.table.array
    return basis, interpolate.LinearNDInterpolator(basis.mesh.vertices, table)


def predictive():
    root = np.linalg.cholesky(oracle.matern(GRID, GRID, 0.5, 0.4))
    basis = core.PredictiveProcess("exponential", GRID, 0.4)
    return basis, lambda s: np.linalg.solve(root, oracle.matern(GRID, s, 0.5, 0.4)).T


def waves(point, xp=jnp):
    return xp.sin(xp.arange(1, 6) * point[..., :1] * 3 + point[..., 1:])


def independent(basis):
    return core.Independent(basis.sizes), oracle.prior_covariance


def lattice(*shapes):
    return core.Lattice(shapes), oracle.prior_covariance


def unstructured(size, ridge):
    def covariance(prior):
        whitening = np.eye(size)
        whitening[np.tril_indices(size, -1)] = prior.mixing
        whitening = whitening / np.exp(prior.log_scale)
        return np.linalg.inv(whitening.T @ whitening + ridge * np.eye(size))

    return core.Unstructured(0.5 ** linalg.toeplitz(np.arange(size)), ridge), covariance


def block_exponential(centres, scale, manifold=None, distance=spatial.distance.cdist):
    def covariance(prior):
        each = zip(centres, np.exp(prior.log_variance), np.exp(prior.log_range), strict=True)
        return linalg.block_diag(*(variance * np.exp(-distance(c, c) / scale) for c, variance, scale in each))

    return core.BlockExponential(centres, 1.0, scale, manifold), covariance


def autoregression(kind):
    def covariance(prior):
        rho, degree = special.expit(prior.logit_correlation), RING.sum(axis=1)
        step = np.eye(36) - rho * RING / degree[:, None]
        precision = np.diag(degree) - rho * RING if kind is core.CAR else step.T @ step
        return np.linalg.inv(precision) / np.exp(prior.log_precision)

    return kind(RING), covariance


def finite_elements(mesh):
    """The lumped mass and the stiffness of triangles, by the cotangent formula."""
    points = 6371 * unit_vectors(mesh.vertices) if mesh.manifold.spherical else np.pad(mesh.vertices, [(0, 0), (0, 1)])
    mass, stiffness = np.zeros(len(points)), np.zeros((len(points), len(points)))
    for i, j, k in (np.roll(triangle, turn) for triangle in mesh.simplices for turn in range(3)):
        a, b = points[i] - points[k], points[j] - points[k]
        mass[k] += np.linalg.norm(np.cross(a, b)) / 6
        stiffness[np.ix_([i, j], [i, j])] += a @ b / np.linalg.norm(np.cross(a, b)) / 2 * np.array([[1, -1], [-1, 1]])
    return mass, stiffness


def matern(mesh, smoothness=None):
    mass, stiffness = finite_elements(mesh)

    def covariance(prior):
        kappa2, m = np.exp(-2 * prior.log_range), 1 if smoothness is None else special.expit(prior.logit_smoothness)
        operator, weyl = kappa2 * np.diag(mass) + stiffness, kappa2 + 4 * np.pi * np.arange(len(mass)) / mass.sum()
        first = (1 - m) / mass.mean()
        variance = np.sum(1 / (m * weyl**2 + first * weyl)) / mass.sum()
        return np.linalg.inv(m * operator / mass @ operator + first * operator) * np.exp(prior.log_variance) / variance

    return core.Matern(mesh, smoothness=smoothness), covariance


def blocks(*parts):
    def covariance(prior):
        return linalg.block_diag(*(of(own) for (_, of), own in zip(parts, prior.priors, strict=True)))

    return core.Blocks(tuple(prior for prior, _ in parts)), covariance


def _entries():
    plane, globe, coarse_globe = core.Mesh.delaunay(SCATTER), core.Mesh.geodesic(4), core.Mesh.geodesic(1)
    city = core.Metric(lambda a, b: jnp.abs(a - b).sum()), functools.partial(spatial.distance.cdist, metric="cityblock")
    sphere, caps = (core.Sphere(), haversine), core.Mesh.geodesic(2).vertices
    pairs = {
        "bisquare, CAR": (radial("bisquare", GRID, 0.3), autoregression(core.CAR)),
        "Wendland with splines, SAR with lattice": (
            joined(radial("wendland", GRID, np.linspace(0.4, 0.6, 36)), splines()),
            blocks(autoregression(core.SAR), lattice((12, 12))),
        ),
        "normalised Gaussian and Matérn, block exponential": (
            normalised(*joined(radial("gaussian", GRID, 0.15), radial("matern32", COARSE, 0.4))),
            block_exponential([GRID, COARSE], 0.2),
        ),
        "exponential in a user's metric, unstructured": (radial("exponential", COARSE, 0.5, *city), unstructured(9, 0)),
        "thin plate, unstructured with a ridge": (radial("thin_plate", COARSE, 1.0), unstructured(9, 0.05)),
        "tents, Matérn": ((core.Tents(plane), interpolate.LinearNDInterpolator(SCATTER, np.eye(114))), matern(plane)),
        "sphere: tents, Matérn": (
            joined(spherical_tents(globe), spherical_tents(coarse_globe)),
            blocks(matern(globe, 0.6), matern(coarse_globe)),
        ),
        "sphere: bisquare": (radial("bisquare", caps, 6000, *sphere), block_exponential([caps], 3000, *sphere)),
        "polar cap: splines, lattice": (projected(), lattice((10, 10))),
        "wavelets": (wavelets(), None),
        "Fourier, Moran, EOF, a user's function": (
            joined(
                fourier(),
                tabulated(core.Moran(SCATTER, 12)),
                tabulated(core.EOF(SCATTER, np.sin(RNG.normal(size=(20, 2)) @ SCATTER.T * 3), 6)),
                (core.Custom(waves, 5), functools.partial(waves, xp=np)),
            ),
            None,
        ),
        "predictive process": (predictive(), None),
    }
    return {name: Entry(*basis, *(prior or independent(basis[0]))) for name, (basis, prior) in pairs.items()}


ENTRIES = _entries()
