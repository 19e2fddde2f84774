"""A field for each period: independent, autoregressive or a random walk."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from jaxfrk.linalg.arrays import AnyArray, einsum, like
from jaxfrk.linalg.static import replaced
from jaxfrk.priors.abstract import AbstractPrior, Terms

KINDS = ["independent", "ar1", "random_walk"]


class Serial(AbstractPrior):
    """For a `Periods` basis. After a gap g, the coefficients are a times the last ones plus √f times a draw of `space`.

    For `"independent"` a = 0 and f = 1. For `"ar1"` a = ρᵍ and f = 1 − a². For `"random_walk"` a = 1 and f = g.

    Attributes:
        logit_correlation: That of ρ, or None.
        origin: The one of the `times` at which a random walk has the covariance of `space`. It leads away both ways.
    """

    space: AbstractPrior
    logit_correlation: Float[AnyArray, ""] | None
    kind: str = eqx.field(static=True)
    times: tuple[float, ...] = eqx.field(static=True)
    origin: float = eqx.field(static=True)

    def __init__(self, space: AbstractPrior, kind: str, times: tuple[float, ...]):
        self.space, self.kind, self.times, self.origin = space, kind, times, times[0]
        self.logit_correlation = np.zeros(()) if kind == "ar1" else None

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(size * len(self.times) for size in self.space.sizes)

    @property
    def sparse(self) -> bool:
        return self.space.sparse

    @property
    def closed_form(self) -> bool:
        return self.space.closed_form

    def terms(self) -> Terms:
        same = scipy.sparse.eye_array(len(self.times), format="csr")
        in_time = [same]
        if self.kind != "independent":
            in_time = [(first := same[[self._anchor]]).T @ first]
            for gap in np.unique(self._gaps):
                before, after = (same[np.flatnonzero(self._gaps == gap) + k] for k in (0, 1))
                in_time += [after.T @ after, before.T @ before, before.T @ after + after.T @ before]
        in_space = self.space.terms().matrices(self.space.size)
        return Terms.of([scipy.sparse.kron(a, b, format="csr") for a in in_space for b in in_time])

    def coefficients(self) -> Float[Array, " terms"]:
        if self.kind == "independent":
            return self.space.coefficients()
        kept, fresh = self._steps(np.unique(self._gaps))
        in_time = (jnp.column_stack([jnp.ones_like(kept), kept**2, -kept]) / fresh[:, None]).ravel()
        return jnp.outer(self.space.coefficients(), jnp.pad(in_time, (1, 0), constant_values=1)).ravel()

    def log_det(self) -> Float[Array, ""]:
        return len(self.times) * self.space.log_det() - self.space.size * jnp.sum(jnp.log(self._steps(self._gaps)[1]))

    def whiten(self, v: Float[Array, "r k"]) -> Float[Array, "r k"]:
        by_time = v.reshape(self.space.size, len(self.times), -1)
        if self.kind != "independent":
            by_time = einsum("ts,itk->isk", self.root(), by_time)
        return self.space.whiten(by_time.reshape(self.space.size, -1)).reshape(v.shape)

    def root(self) -> Float[Array, "times times"]:
        """Return an L for which LL' is the covariance between the periods, in units of that of `space`."""
        lags, shocks = np.subtract.outer(self.times, self.times), jnp.sqrt(self._steps(self._gaps)[1])
        shocks, later = jnp.pad(shocks, (1, 0), constant_values=1), lags >= 0
        if self.kind == "random_walk":
            return like(later * 1.0 - np.r_[0, later[self._anchor, 1:]], shocks) * shocks[None]
        kept = like(lags == 0, shocks) if self.kind == "independent" else self._steps(lags * later)[0] * later
        return kept * shocks[None]

    def variance(self) -> Float[Array, " resolutions"]:
        walked = 1 + float(np.abs(np.array(self.times) - self.origin).mean()) * (self.kind == "random_walk")
        return self.space.variance() * walked

    def spread(self) -> Self:
        own = None if self.logit_correlation is None else np.full((), 1.5)
        return replaced(self, space=self.space.spread(), logit_correlation=own)

    def describe(self) -> list[dict[str, Float[Array, ""]]]:
        first, *others = self.space.describe()
        own = (
            {}
            if self.logit_correlation is None
            else {"correlation over a step": jax.nn.sigmoid(self.logit_correlation)}
        )
        return [first | own, *others]

    @property
    def _gaps(self) -> np.ndarray:
        return np.diff(self.times)

    @property
    def _anchor(self) -> int:
        return self.times.index(self.origin) if self.kind == "random_walk" else 0

    def _steps(self, gaps: np.ndarray) -> tuple[Array, Array]:
        """Return a and f."""
        own = like(gaps, jax.tree.leaves(self.space)[0])
        if self.logit_correlation is None:
            return (jnp.ones_like(own), own) if self.kind == "random_walk" else (0 * own, jnp.ones_like(own))
        logs = own * jax.nn.log_sigmoid(self.logit_correlation)
        return jnp.exp(logs), -jnp.expm1(2 * logs)
