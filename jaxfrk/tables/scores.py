"""Scores of predictions against held-out measurements."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri


def scores(truth: ArrayLike, mean: ArrayLike, sd: ArrayLike) -> dict[str, float]:
    """Return the MAE, the RMSE, the CRPS and the coverage of 95% intervals, for Gaussian predictions."""
    error, sd = np.asarray(truth, float) - np.asarray(mean, float), np.asarray(sd, float)
    u = error / sd
    crps = sd * (u * (2 * ndtr(u) - 1) + np.sqrt(2 / np.pi) * np.exp(-(u**2) / 2) - 1 / np.sqrt(np.pi))
    return {
        "MAE": float(np.mean(np.abs(error))),
        "RMSE": float(np.sqrt(np.mean(error**2))),
        "CRPS": float(np.mean(crps)),
        "coverage": float(np.mean(np.abs(u) < ndtri(0.975))),
    }


def binary_scores(truth: ArrayLike, probability: ArrayLike) -> dict[str, float]:
    """Return the Brier score and the area under the ROC curve."""
    present, probability = np.asarray(truth) == 1, np.asarray(probability, float)
    absent = np.sort(probability[~present])
    beaten = [np.searchsorted(absent, probability[present], side) for side in ("left", "right")]
    return {"Brier": float(np.mean((present - probability) ** 2)), "AUC": float(np.mean(beaten) / len(absent))}
