"""The convergence diagnostics of Vehtari et al. (2021), on the host."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri


def diagnose(draws: NDArray[np.floating]) -> tuple[NDArray[np.floating], NDArray[np.floating]]:
    """Return the rank-normalised split R-hat and the bulk effective sample size of chains × draws × k values."""
    from numpyro.diagnostics import effective_sample_size, gelman_rubin  # slow to import

    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    bulk, tails = _normal_scores(split), _normal_scores(np.abs(split - np.median(split, axis=(0, 1))))
    with np.errstate(all="ignore"):  # a chain that never moved gives NaN
        r_hat, size = np.maximum(gelman_rubin(bulk), gelman_rubin(tails)), effective_sample_size(bulk)
    total = split.shape[0] * half
    most = total * np.log10(total)
    return np.nan_to_num(r_hat, nan=np.inf), np.where(size < 0, most, np.minimum(np.nan_to_num(size), most))


def _normal_scores(draws: NDArray[np.floating]) -> NDArray[np.floating]:
    from scipy.stats import rankdata  # slow to import

    ranks = rankdata(draws.reshape(-1, draws.shape[2]), axis=0)
    return ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(draws.shape)
