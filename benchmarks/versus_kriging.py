"""Compare the default model with exact kriging on simulated Matérn fields.

Exact kriging knows the smoothness, and estimates the mean, variance, range and nugget by maximum
likelihood. Both predict new noisy observations at sites drawn like the training sites.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

import jaxfrk
from benchmarks.measure import Rows
from jaxfrk.results.scores import scores

TEST_SITES = 1000
CLUSTERS, CLUSTER_SD = 12, 0.03


def correlation(distance: np.ndarray, smoothness: float, scale: float) -> np.ndarray:
    """Return the Matérn correlation for a smoothness of 0.5 or 1.5."""
    u = np.sqrt(2 * smoothness) / scale * distance
    return np.exp(-u) * (1 if smoothness == 0.5 else 1 + u)


def krige(distance: np.ndarray, z: np.ndarray, smoothness: float, start: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and sd of observations at the sites that follow the `len(z)` training sites."""
    n = len(z)

    def whiten(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        matrix = correlation(distance[:n, :n], smoothness, np.exp(logs[0]))
        matrix[np.diag_indices(n)] += np.exp(logs[1])
        root = linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
        ones, values = linalg.solve_triangular(root, np.column_stack([np.ones(n), z]), lower=True).T
        mean = ones @ values / (ones @ ones)
        return root, ones, values - mean * ones, mean

    def deviance(logs: np.ndarray) -> float:
        root, _, residual, _ = whiten(logs)
        return n * np.log(residual @ residual) + 2 * np.log(root.diagonal()).sum()

    bounds = [(-7, 3), (-12, 3)]
    logs = optimize.minimize(
        deviance, np.log(start), method="COBYQA", bounds=bounds, tol=0.02, options={"initial_tr_radius": 0.3}
    ).x
    root, ones, residual, mean = whiten(logs)
    weights = linalg.solve_triangular(root, correlation(distance[:n, n:], smoothness, np.exp(logs[0])), lower=True)
    variance = 1 + np.exp(logs[1]) - np.sum(weights**2, axis=0) + (1 - ones @ weights) ** 2 / (ones @ ones)
    return mean + residual @ weights, np.sqrt(variance * (residual @ residual) / n)


def trial(
    n: int, design: str, smoothness: float, scale: float, noise: float, rng: np.random.Generator
) -> dict[str, float]:
    """Simulate one field of variance 1 on the unit square, and score both methods."""
    sites = rng.random((n + TEST_SITES, 2))
    if design == "clustered":
        sites = rng.choice(rng.uniform(0.1, 0.9, (CLUSTERS, 2)), len(sites)) + rng.normal(0, CLUSTER_SD, sites.shape)
    distance = cdist(sites, sites)
    root = np.linalg.cholesky(correlation(distance, smoothness, scale) + 1e-9 * np.eye(len(sites)))
    field = root @ rng.normal(size=len(sites))
    z = field + rng.normal(0, noise, len(sites))

    table = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "z": z})
    fitted = jaxfrk.fit("z ~ 1", table[:n], ("x", "y"))
    observation, process = (fitted.predict(table[n:], target) for target in ("observation", "mean"))
    ours = scores(z[n:], observation["mean"], observation["sd"])
    return {
        "CRPS ratio": ours["CRPS"] / scores(z[n:], *krige(distance, z[:n], smoothness, [scale, noise**2]))["CRPS"],
        "coverage": ours["coverage"],
        "coverage of the field": scores(field[n:], process["mean"], process["sd"])["coverage"],
    }


def ratios(sites: Sequence[int], replicates: int, noise: float) -> Rows:
    """Average each setting over the replicates. `noise` is a standard deviation."""
    for place, setting in enumerate(itertools.product(sites, ("uniform", "clustered"), (0.5, 1.5), (0.05, 0.3))):
        rng = np.random.default_rng([setting[0], place % 8])
        found = pd.DataFrame([trial(*setting, noise, rng) for _ in range(replicates)]).mean()
        yield "{} {} sites, smoothness {}, range {}".format(*setting), dict(found)
