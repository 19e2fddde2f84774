"""Scores of predictions against held-out measurements."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from jaxfrk.encoding.columns import count
from jaxfrk.errors import JaxfrkError, warn
from jaxfrk.linalg.arrays import generator

PROBABILITIES = (np.arange(20) + 0.5) / 20  # of the quantiles that stand for a distribution that is not Gaussian
COLUMNS = ["observed", "mean", "sd", "lower", "upper", "crps", "pit"]


def scored(observed: np.ndarray, found: pd.DataFrame, gaussian: bool) -> pd.DataFrame:
    """Return the `COLUMNS` for each row. `pit` is the probability below the measurement, drawn at random in a tie."""
    mean, sd = (found[name].to_numpy() for name in ("mean", "sd"))
    if gaussian:
        crps, pit = gaussian_crps(observed - mean, sd), ndtr((observed - mean) / np.maximum(sd, 1e-100))
    else:
        quantiles = found.iloc[:, 4 : 4 + len(PROBABILITIES)].to_numpy()
        below, within = (quantiles < observed[:, None]).sum(axis=1), (quantiles == observed[:, None]).sum(axis=1)
        crps = quantile_crps(observed, quantiles, PROBABILITIES)
        pit = np.clip(below - 0.5 + generator(0).random(len(below)) * (within + 1), 0, 20) / 20 + 0 * crps
    return found.assign(observed=observed, crps=crps, pit=pit)[COLUMNS]


def summarised(found: pd.DataFrame, level: float) -> pd.Series:
    """Average the scores over the rows that have both a measurement and a prediction."""
    complete = found[COLUMNS].dropna()
    if not len(complete):
        raise JaxfrkError("No row has both a measurement and a prediction, so there is nothing to score.")
    if len(complete) < len(found):
        left_out = count(len(found) - len(complete), "row")
        warn(f"The scores leave out {left_out} without a measurement or a prediction, or with a censored value.")
    observed, mean, _, lower, upper, crps, _ = complete.to_numpy().T
    if found.attrs.get("binary"):
        if len(set(observed)) < 2:
            raise JaxfrkError("The AUC needs both outcomes among the rows to score.")
        return pd.Series(binary_scores(observed, mean))
    return pd.Series(averaged_scores(observed, mean, lower, upper, crps, level))


def scores(truth: ArrayLike, mean: ArrayLike, sd: ArrayLike) -> dict[str, float]:
    """Return the `averaged_scores` of Gaussian predictions, with 95% intervals."""
    truth, mean, sd = (np.asarray(each, float) for each in (truth, mean, sd))
    half = ndtri(0.975) * sd
    return averaged_scores(truth, mean, mean - half, mean + half, gaussian_crps(truth - mean, sd), 0.95)


def averaged_scores(
    truth: np.ndarray, mean: np.ndarray, lower: np.ndarray, upper: np.ndarray, crps: np.ndarray, level: float
) -> dict[str, float]:
    """Return the RMSE, the MAE, the CRPS, the interval score and the coverage."""
    return {
        "RMSE": float(np.sqrt(np.mean((truth - mean) ** 2))),
        "MAE": float(np.mean(np.abs(truth - mean))),
        "CRPS": float(np.mean(crps)),
        "interval score": float(np.mean(interval_score(truth, lower, upper, level))),
        "coverage": float(np.mean((lower <= truth) & (truth <= upper))),
    }


def binary_scores(truth: ArrayLike, probability: ArrayLike) -> dict[str, float]:
    """Return the Brier score and the area under the ROC curve."""
    present, probability = np.asarray(truth) == 1, np.asarray(probability, float)
    absent = np.sort(probability[~present])
    beaten = [np.searchsorted(absent, probability[present], side) for side in ("left", "right")]
    return {"Brier": float(np.mean((present - probability) ** 2)), "AUC": float(np.mean(beaten) / len(absent))}


def gaussian_crps(error: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Return the continuous ranked probability score of each Gaussian prediction."""
    u = error / np.maximum(sd, 1e-100)
    return error * (2 * ndtr(u) - 1) + sd * (np.sqrt(2 / np.pi) * np.exp(-(u**2) / 2) - 1 / np.sqrt(np.pi))


def quantile_crps(truth: np.ndarray, quantiles: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Return it for any distribution, as twice the mean pinball loss of evenly spaced quantiles."""
    errors = truth[:, None] - quantiles
    return 2 * np.mean(errors * (probabilities[None] - (errors < 0)), axis=1)


def interval_score(truth: np.ndarray, lower: np.ndarray, upper: np.ndarray, level: float) -> np.ndarray:
    """Return the width of each central interval, plus a penalty for a miss (Gneiting and Raftery, 2007)."""
    return upper - lower + 2 / (1 - level) * (np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0))
