"""Each measurement given all the others, at fixed variance parameters, without a second factorisation.

With Σ the covariance of the data and e = Z − Xβ, row i has the residual (Σ⁻¹e)ᵢ / (Σ⁻¹)ᵢᵢ, of variance 1 / (Σ⁻¹)ᵢᵢ.
Here Σ⁻¹ has β integrated out, so that the trend too is estimated without the row.
"""

from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float


class Pulls(NamedTuple):
    """For each row, given β: Σ⁻¹[X, e] at the best β, the diagonal of Σ⁻¹, and the variance of its error."""

    columns: Float[Any, "n p+1"]
    diagonal: Float[Any, " n"]
    error: Float[Any, " n"]


class LeftOut(eqx.Module):
    """The mean and the variance of what each row measures, and the variance of its error.

    The first two are NaN in a row that alone determines a coefficient of the trend.
    """

    mean: np.ndarray
    variance: np.ndarray
    error: np.ndarray

    @classmethod
    def of(cls, response: Any, pulls: Pulls, beta_covariance: Any) -> Self:
        """Integrate β out, on the host."""
        (columns, diagonal, error), eps = (np.asarray(x, float) for x in pulls), np.finfo(pulls.columns.dtype).eps
        precision = diagonal - np.sum(columns[:, :-1] @ np.asarray(beta_covariance) * columns[:, :-1], axis=1)
        total = 1 / np.where(precision > eps**0.5 * np.abs(diagonal), precision, np.nan)
        return cls(np.asarray(response) - total * columns[:, -1], np.maximum(total - error, 0), error)
