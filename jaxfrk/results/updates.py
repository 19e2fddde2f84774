"""Taking further measurements into a fit, at its own variance parameters."""

import functools

import numpy as np
import pandas as pd

from jaxfrk.encoding.columns import listing
from jaxfrk.encoding.encoder import Encoding
from jaxfrk.encoding.formulas.formula import parse
from jaxfrk.errors import JaxfrkError
from jaxfrk.fitting.outcome import Outcome
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data
from jaxfrk.results.residuals import variable_numbers


def updated(outcome: Outcome, table: pd.DataFrame, place: int) -> Outcome:
    """Return the outcome given some more rows, of the data set at a `place`."""
    if outcome.chains is not None:
        raise JaxfrkError("A sampler's draws cannot take in new rows. Fit again with all the rows.")
    counts, encodings, parts = np.bincount(variable_numbers(outcome)), outcome.encodings, list[Data]()
    with outcome.precision():
        for k, encoding in enumerate(encodings):
            own = _measured_rows(table, encoding) if outcome.variables else table
            if len(own) or not outcome.variables:
                parts.append(encoding.measurements(own := encoding.complete(own, place), place))
                encodings[k] = encoding.with_rows(int(counts[k]), own)
        if not parts:
            raise JaxfrkError(f"The new data has no value of any of {listing(outcome.variables, 20)}.")
        new = functools.reduce(Data.joined, parts)
        new = replaced(
            new, **{name: None for name in ("std", "source", "offset") if getattr(outcome.data, name) is None}
        )
        after, log_likelihood = outcome.conditioned().with_rows(new)
    model = replaced(outcome.estimate.model, beta=after.posterior.beta)
    estimate = replaced(
        outcome.estimate, model=model, posterior=after.posterior, log_likelihood=log_likelihood, left_out=None
    )
    times = [each.times for each in encodings if each.times is not None]
    encodings = [replaced(each, times=functools.reduce(np.union1d, times)) if times else each for each in encodings]
    variables = dict(zip(outcome.variables, encodings, strict=False))
    return replaced(outcome, encoding=encodings[0], data=after.data, estimate=estimate, variables=variables)


def _measured_rows(table: pd.DataFrame, encoding: Encoding) -> pd.DataFrame:
    return table[table.reindex(columns=parse(encoding.formula)[0].columns).notna().all(axis=1).to_numpy()]
