"""The weak prior that a model with a family puts on its trend."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfrk.families.abstract import Family
from jaxfrk.families.mixed import Mixed
from jaxfrk.linalg.arrays import AnyArray, is_tracing, ladder, namespace, product
from jaxfrk.linalg.compiling import program

BETA_SPREAD = 10.0  # in standard deviations of the rough latent values
_FEWEST_ROWS = 2048  # that the host pads to


def rough_latent(family: Family, response: AnyArray, size: AnyArray) -> np.ndarray:
    """Return, on the host, the family's `guess` for each row, from a program that serves many numbers of rows."""
    # A guess goes by the totals, which rows of no size leave alone. A mixture of families is tied to its rows.
    extra = 0 if isinstance(family, Mixed) else ladder(len(response), _FEWEST_ROWS) - len(response)
    return np.asarray(_guess(family, np.pad(response, (0, extra)), np.pad(size, (0, extra))))[: len(response)]


def trend_metric(
    family: Family,
    response: Float[AnyArray, " n"],
    size: Float[AnyArray, " n"],
    covariates: Float[AnyArray, "entries p"],
    mask: Bool[AnyArray, " n"] | None,
) -> Any:
    """Return the matrix that measures a change of β by that of the trend, relative to the spread of the data."""
    xp = jnp if is_tracing(family, response, size, covariates, mask) else np
    share = 1 if mask is None else xp.where(mask, 1, 1e-20).astype(response.dtype)
    rough = (_guess if xp is jnp else rough_latent)(family, share * response, share * size)
    variance = xp.var(rough) if mask is None else xp.var(rough, where=mask)
    covariates = covariates if mask is None else covariates * mask[:, None]
    count = len(covariates) if mask is None else xp.sum(mask, dtype=variance.dtype)
    square = product(covariates.T, covariates) / (count * xp.where(variance > 1e-20, variance, 1))
    return square + namespace(square).diag(square.diagonal() == 0).astype(square.dtype)  # for columns that only pad


@program(light=True)
def _guess(family: Family, response: Array, size: Array) -> Array:
    return family.guess(response, size)
