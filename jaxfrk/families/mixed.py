"""Several variables, each with its own family."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.families.abstract import Family
from jaxfrk.linalg.static import Constant, replaced


class Mixed(Family):
    """It is tied to one data set, and serves its likelihood. Predictions use a variable's own family.

    Attributes:
        rows: The variable of each measurement, with the footprints last.
        entries: That of each non-zero weight of the footprints, to which `to_mean` applies.
    """

    families: tuple[Family, ...]
    rows: Constant = eqx.field(static=True)
    entries: Constant = eqx.field(static=True)

    @property
    def by_scoring(self) -> bool:
        return any(family.by_scoring for family in self.families)

    def distribution(self, mean: Array, size: Array) -> Any:
        raise NotImplementedError("Use the family of one variable.")

    def log_terms(self, latent: Array, size: Array, response: Array, censored: Array | None = None) -> Array:
        rows = latent, size, response, *([] if censored is None else [censored])
        return self._each(self.rows.array, lambda family, *rows: family.log_terms(*rows), *rows)

    def scoring_weights(self, latent: Array, size: Array, censored: Array, scores: Array, observed: Array) -> Array:
        rows = latent, size, censored, scores, observed
        return self._each(self.rows.array, lambda family, *rows: family.scoring_weights(*rows), *rows)

    def averaged_at(self, latent: Array, variance: Array, response: Array) -> Array:
        return self._each(self.rows.array, lambda family, *rows: family.averaged_at(*rows), latent, variance, response)

    def to_mean(self, latent: Array) -> Array:
        return self._each(self.entries.array, lambda family, latent: family.to_mean(latent), latent)

    def to_latent(self, mean: Array) -> Array:
        return self._each(self.rows.array[-mean.shape[-1] :], lambda family, mean: family.to_latent(mean), mean)

    def guess(self, response: Array, size: Array) -> Array:
        return self._each(self.rows.array, lambda family, *rows: family.guess(*rows), response, size)

    def spread(self) -> Self:
        return replaced(self, families=tuple(family.spread() for family in self.families))

    def shifts(self) -> Self:
        return replaced(self, families=tuple(family.shifts() for family in self.families))

    def describe(self) -> dict[str, Float[Array, ""]]:
        return {
            f"variable {k}: {name}": x for k, own in enumerate(self.families, 1) for name, x in own.describe().items()
        }

    def _each(self, variable: np.ndarray, function: Callable[..., Array], *arrays: Array) -> Array:
        members = {int(k): np.flatnonzero(variable == k) for k in np.unique(variable)}
        parts = [function(self.families[k], *(x[..., own] for x in arrays)) for k, own in members.items()]
        return jnp.concatenate(parts, axis=-1)[..., np.argsort(np.concatenate(list(members.values())))]
