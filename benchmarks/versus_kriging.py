"""Compare the default model with exact kriging on simulated Matérn fields.

Exact kriging knows the smoothness, and estimates the mean, variance, range and nugget by maximum
likelihood. Both predict new noisy observations at sites drawn like the training sites.
"""

import argparse
import itertools

import numpy as np
import pandas as pd
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

import jaxfrk
from jaxfrk.tables.scores import scores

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


def main() -> None:
    """Print one row per setting, averaged over the replicates."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, nargs="+", default=[200, 1000, 5000])
    parser.add_argument("--replicates", type=int, default=1)
    parser.add_argument("--noise", type=float, default=0.2, help="standard deviation")
    options = parser.parse_args()
    results = {}
    for setting in itertools.product(options.sites, ("uniform", "clustered"), (0.5, 1.5), (0.05, 0.3)):
        rng = np.random.default_rng([setting[0], len(results) % 8])
        results[setting] = pd.DataFrame([trial(*setting, options.noise, rng) for _ in range(options.replicates)]).mean()
        print(*setting, f"{results[setting]['CRPS ratio']:.3f}", flush=True)
    table = pd.DataFrame(results).T.rename_axis(["sites", "design", "smoothness", "range"])
    print(table.to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
