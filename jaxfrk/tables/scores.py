"""Scores of predictions against held-out measurements."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri


def scores(truth: ArrayLike, mean: ArrayLike, sd: ArrayLike) -> dict[str, float]:
    """Return the MAE, the RMSE, the CRPS and the coverage of 95% intervals, for Gaussian predictions."""
    error, sd = np.asarray(truth, float) - np.asarray(mean, float), np.asarray(sd, float)
    return {
        "MAE": float(np.mean(np.abs(error))),
        "RMSE": float(np.sqrt(np.mean(error**2))),
        "CRPS": float(np.mean(gaussian_crps(error, sd))),
        "coverage": float(np.mean(np.abs(error / sd) < ndtri(0.975))),
    }


def binary_scores(truth: ArrayLike, probability: ArrayLike) -> dict[str, float]:
    """Return the Brier score and the area under the ROC curve."""
    present, probability = np.asarray(truth) == 1, np.asarray(probability, float)
    absent = np.sort(probability[~present])
    beaten = [np.searchsorted(absent, probability[present], side) for side in ("left", "right")]
    return {"Brier": float(np.mean((present - probability) ** 2)), "AUC": float(np.mean(beaten) / len(absent))}


def gaussian_crps(error: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Return the continuous ranked probability score of each Gaussian prediction."""
    u = error / sd
    return sd * (u * (2 * ndtr(u) - 1) + np.sqrt(2 / np.pi) * np.exp(-(u**2) / 2) - 1 / np.sqrt(np.pi))


def quantile_crps(truth: np.ndarray, quantiles: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Return it for any distribution, as twice the mean pinball loss of evenly spaced quantiles."""
    errors = truth[:, None] - quantiles
    return 2 * np.mean(errors * (probabilities[None] - (errors < 0)), axis=1)


def interval_score(truth: np.ndarray, lower: np.ndarray, upper: np.ndarray, level: float) -> np.ndarray:
    """Return the width of each central interval, plus a penalty for a miss (Gneiting and Raftery, 2007)."""
    return upper - lower + 2 / (1 - level) * (np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0))
