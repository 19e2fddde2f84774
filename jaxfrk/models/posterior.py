"""The distribution of the coefficients given the data."""

from typing import Self

import equinox as eqx
from jaxtyping import Array, Float

from jaxfrk.linalg.arrays import product, resized
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Working


class Areal(eqx.Module):
    """What the footprints say about ξ at each site.

    Attributes:
        mean: C'λ, which moves by −`gain` (β − beta) as η does.
        across: With `own`, the two results of `Links.moments`.
    """

    mean: Float[Array, " sites"]
    gain: Float[Array, "sites p"]
    across: Float[Array, " sites"]
    own: Float[Array, " sites"]


class Posterior(eqx.Module):
    """β ~ N(beta, beta_covariance) under a flat prior, and η | β ~ N(mean − gain (β − beta), covariance).

    `covariance` holds the entries on the pattern of the basis, which is all that a point needs. For a model
    with a family, `working` is the Gaussian data whose posterior this is.
    """

    beta: Float[Array, " p"]
    beta_covariance: Float[Array, "p p"]
    mean: Float[Array, " r"]
    gain: Float[Array, "r p"]
    covariance: Float[Array, " entries"]
    areal: Areal | None
    working: Working | None = None

    def given_start(self) -> Self:
        """Take β as known to be zero, which is its start if it is measured from there."""
        mean = self.mean + product(self.gain, self.beta)
        return replaced(self, beta=0 * self.beta, beta_covariance=0 * self.beta_covariance, mean=mean)

    def with_columns(self, count: int) -> Self:
        """Pad β with zeros, or undo that, on the host."""
        beta, gain, square = (resized(x, count) for x in (self.beta, self.gain, resized(self.beta_covariance, count).T))
        areal = self.areal and replaced(self.areal, gain=resized(self.areal.gain, count))
        working = self.working and self.working.with_columns(count)
        return replaced(self, beta=beta, beta_covariance=square.T, gain=gain, areal=areal, working=working)
