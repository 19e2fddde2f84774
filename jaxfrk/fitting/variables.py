"""Fitting several Gaussian variables with neighbours, where the data cannot tell a variable's error from its nugget.

Only their sum is then estimated, as the nugget. Afterwards as much of it as its correlations allow is counted as error,
which for variables that share nothing is all of it. The likelihood is the same for any such division.
"""

import re
from collections.abc import Callable, Sequence

import numpy as np

from jaxfrk.engines.neighbours.covariance import jitter_of
from jaxfrk.engines.neighbours.model import Vecchia
from jaxfrk.engines.neighbours.sites import precision_of
from jaxfrk.geometry.sites import label_sites
from jaxfrk.inference.loop import Estimate, Status
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data
from jaxfrk.models.left_out import LeftOut
from jaxfrk.models.noise import Noise

_LARGEST_SHARE = 1 - 1e-6  # of what could be error


def estimate_variables(
    starts: Sequence[Vecchia], data: Data, run: Callable[[Sequence[Vecchia], Data], Estimate]
) -> Estimate:
    """Call `run` without the errors that the data cannot show, and then divide the nuggets."""
    model = starts[0]
    variable = model.axes.variable(np.asarray(data.places)).astype(int)
    if not (is_hidden := _hidden_errors(model, data, variable)).any():
        return run(starts, data)
    source, errors = np.asarray(data.source), np.exp(model.noise.log_error)  # type: ignore[arg-type]
    hidden_rows, of_variable = is_hidden[variable], source[np.unique(variable, return_index=True)[1]]
    kept = np.setdiff1d(np.arange(len(errors)), of_variable[is_hidden])
    std = np.where(
        hidden_rows, np.sqrt(jitter_of(precision_of(model, data)) * errors[source]), 1 if data.std is None else data.std
    )
    renumbered = np.where(np.isin(source, kept), np.searchsorted(kept, source), -1).astype(np.int32)
    noise = Noise(error=errors[kept] if len(kept) else None)
    found = run(
        [replaced(x, noise=noise) for x in starts], replaced(data, std=std, source=renumbered if len(kept) else None)
    )
    if found.status == Status.NOT_FINITE:
        return found

    counted = _as_error(np.asarray(found.model.kernel.matrices()[-1], float), is_hidden)
    errors[of_variable[is_hidden]] = counted[is_hidden]
    if len(kept):
        errors[kept] = np.exp(found.model.noise.log_error)
    mean, variance, error = found.left_out.mean, found.left_out.variance, found.left_out.error
    dtype = found.model.kernel.error.dtype
    kernel, noise = replaced(found.model.kernel, error=counted.astype(dtype)), Noise(error=errors.astype(dtype))
    return replaced(
        found,
        model=replaced(found.model, kernel=kernel, noise=noise),
        names=tuple(
            re.sub(r"(?<=^error variance )\d+", lambda match: str(kept[int(match[0])]), x) for x in found.names
        ),
        left_out=LeftOut(mean, np.maximum(variance - counted[variable], 0), error + counted[variable]),
    )


def _hidden_errors(model: Vecchia, data: Data, variable: np.ndarray) -> np.ndarray:
    """Mark the variables whose error is estimated, and that have no weights and no two rows at one place."""
    if data.source is None:
        return np.zeros(variable.max() + 1, bool)
    site = label_sites(model.axes.without_effects(np.asarray(data.places)))[1]
    is_telling = (
        (np.bincount(site)[site] > 1) | (np.asarray(data.source) < 0) | (data.std is not None and data.std != 1)
    )
    return np.bincount(variable, is_telling) == 0


def _as_error(nugget: np.ndarray, is_hidden: np.ndarray) -> np.ndarray:
    """Return the largest equal share of some variables' nuggets that leaves the rest a covariance matrix."""
    sd = np.sqrt(nugget.diagonal())
    precision = np.linalg.inv(nugget / np.outer(sd, sd))[np.ix_(is_hidden, is_hidden)]
    return _LARGEST_SHARE * is_hidden * sd**2 / np.linalg.eigvalsh(precision)[-1]
