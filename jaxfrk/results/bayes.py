"""The sampler's results for users: tables, warnings and ArviZ."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxfrk.engines.lattices.ensemble import row_log_densities
from jaxfrk.engines.neighbours.ensemble import member_log_densities
from jaxfrk.errors import require
from jaxfrk.inference.loop import Estimate
from jaxfrk.inference.sampling.diagnostics import diagnose
from jaxfrk.inference.sampling.nuts import Chains
from jaxfrk.models.data import Data


def posterior_table(draws: np.ndarray, names: Sequence[str]) -> pd.DataFrame:
    """Summarise chains × draws × names values."""
    r_hat, size = diagnose(draws) if names else np.zeros((2, 0))
    lower, upper = np.quantile(draws.reshape(draws.shape[0] * draws.shape[1], -1), [0.025, 0.975], axis=0)
    columns = {"estimate": draws.mean(axis=(0, 1)), "se": draws.std(axis=(0, 1)), "lower": lower, "upper": upper}
    return pd.DataFrame(columns | {"r_hat": r_hat, "ess": np.round(size)}, list(names))


def to_arviz(chains: Chains, estimate: Estimate, data: Data, coefficients: list[tuple[str, np.ndarray]]) -> Any:
    """Return ArviZ's container for the draws. The rows' log-likelihood is that of the draws that kept their field."""
    arviz, model = require("arviz", "bayes"), estimate.model
    statistics = {"diverging": chains.diverging, "n_steps": chains.steps, "energy": chains.energy}
    if model.correlated:
        densities = member_log_densities(model.condition(data, estimate.posterior), chains.ensemble)
    else:
        working = estimate.posterior.working or data
        densities = np.asarray(row_log_densities(model.plan(data), model, data, working, chains.ensemble))
    draws = np.arange(len(densities)) if chains.kept is None else np.asarray(chains.kept)
    groups: dict[str, Any] = {
        "posterior": _named_for_xarray(
            coefficients, list(zip(chains.names, np.moveaxis(np.asarray(chains.values), 2, 0), strict=True))
        ),
        "sample_stats": {name: values for name, values in statistics.items() if values is not None},
        "log_likelihood": {"response": densities.reshape(len(draws), -1, densities.shape[1]).swapaxes(0, 1)},
        "observed_data": {"response": np.asarray(data.response)},
    }
    dims = {"response": ["row"]}
    found = (
        arviz.from_dict(**groups, dims=dims) if arviz.__version__[:2] == "0." else arviz.from_dict(groups, dims=dims)
    )
    found["log_likelihood"].coords["draw"] = draws
    return found


def _named_for_xarray(
    coefficients: list[tuple[str, np.ndarray]], parameters: list[tuple[str, np.ndarray]]
) -> dict[str, np.ndarray]:
    """Give all the draws distinct names that a tree of groups takes: a slash, which would mean a group, becomes ÷."""
    named, taken = {}, {"chain", "draw", *(name for name, _ in parameters)}
    for place, (name, draws) in enumerate([*coefficients, *parameters]):
        name = name.replace("/", "÷")
        while name in named or (place < len(coefficients) and name in taken):
            name += " (trend)"
        named[name] = draws
    return named
