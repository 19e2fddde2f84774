"""Small seeded problems that tests share."""

import dataclasses

import jax
import numpy as np
import pandas as pd

from jaxfrk.basis.splines import Splines
from jaxfrk.engines.lattices.model import Model
from jaxfrk.models.data import Data
from jaxfrk.models.footprints import Footprints
from jaxfrk.models.noise import Noise
from jaxfrk.priors.blocks import Blocks
from jaxfrk.priors.independent import Independent
from jaxfrk.priors.lattice import Lattice
from tests import oracle

SOLVERS = ["dense", "sparse"]
# Between them: every number of axes, every form of the noise, pruning, and no trend.
KINDS = ["plane", "line, known error", "volume, repeats", "pruned, repeats with known error", "no trend, fixed noise"]
# Three data sets on shared sites: points of known error, points of unknown error, and overlapping footprints.
FUSED = "fused"


def problem(kind, solver, seed=0, n=90):
    """A model away from its defaults, and data drawn from it."""
    rng = np.random.default_rng(seed)
    d = 1 if "line" in kind else 3 if "volume" in kind else 2
    extent, cells = np.array([1.0, 0.7, 0.5][:d]), {1: 200, 2: 12, 3: 6}[d]
    coords = rng.random((n, d)) * extent
    if "pruned" in kind:
        coords = 0.5 * extent + (coords - 0.5 * extent) * rng.random((n, 1)) ** 3
        basis = Splines.covering(0 * extent, extent, 1 / 18, (1, 3), padding=1).pruned(coords, 1)
        prior = Blocks((Independent([basis.grids[0].size], 0.3), Lattice([basis.grids[1].shape])))
    else:
        basis = Splines.covering(0 * extent, extent, 1 / cells, (1, 4), padding=int(d < 3))
        prior = Lattice([grid.shape for grid in basis.grids], variance=[0.5, 1.0], range=2.0)
    prior = jax.tree.map(lambda leaf: leaf + 0.3 * rng.normal(size=leaf.shape), prior)

    if kind == FUSED:
        noise = Noise(fine_scale=0.08, error=[0.1, 0.02])
        return _fused(rng, Model(basis, prior, noise, [1.0, -0.5], solver=solver), coords)

    site = np.r_[np.arange(n), rng.integers(n // 3, size=n // 2)] if "repeats" in kind else None
    rows = n if site is None else len(site)
    std = rng.uniform(0.1, 0.5, rows) if "known" in kind or "fixed" in kind else None
    if "fixed" in kind:
        noise = Noise()
    else:
        noise = Noise(fine_scale=None if kind == "plane" else 0.05, error=0.1 if std is None else None)
    covariates = None if "no trend" in kind else np.column_stack([np.ones(rows), rng.normal(size=rows)])
    model = Model(basis, prior, noise, None if covariates is None else [1.0, -0.5], solver=solver)

    root = np.linalg.cholesky(oracle.data_covariance(model, Data(coords, np.zeros(rows), covariates, std, site)))
    response = root @ rng.normal(size=rows) + (0 if covariates is None else covariates @ model.beta)
    return model, Data(coords, response, covariates, std, site)


def _fused(rng, model, coords):
    site = np.r_[np.arange(40), rng.integers(40, size=20)]
    under = np.linalg.norm(coords[-30:, None] - coords[None], axis=2) < rng.uniform(0.05, 0.25, (30, 1))
    weights = under * rng.uniform(0.5, 1, under.shape)
    weights[:20] /= weights[:20].sum(axis=1, keepdims=True)  # averages; the others are sums
    data = Data(
        coords,
        np.zeros(90),
        np.column_stack([np.r_[np.ones(60), weights.sum(axis=1)], rng.normal(size=90)]),
        rng.uniform(0.3, 1, 90),
        site,
        rng.uniform(0.5, 2, len(coords)),
        np.repeat([-1, 0, 1], 30),
        Footprints.over(model.basis, coords, weights),
    )
    noise = np.linalg.cholesky(oracle.data_covariance(model, data)) @ rng.normal(size=90)
    return model, dataclasses.replace(data, response=data.covariates @ model.beta + noise)


def survey(n=120, seed=0):
    """A table as a user has it: a smooth field, a numeric and a categorical covariate, and noise of sd 0.2."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.random(n), "y": rng.random(n), "depth": rng.uniform(1, 4, n)})
    table["soil"] = rng.choice(["clay", "loam", "sand"], n)
    table["truth"] = 5 + np.sin(5 * table.x) * np.cos(4 * table.y) + 0.5 * table.depth + (table.soil == "sand")
    return table.assign(z=table.truth + 0.2 * rng.normal(size=n))
