"""What families with one dispersion parameter share."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.families.abstract import Family
from jaxfrk.families.links import POSITIVE_LINKS, Link, as_link
from jaxfrk.features import Feature, Scope
from jaxfrk.linalg.arrays import namespace
from jaxfrk.linalg.static import replaced

_NOISE_SHARE = 0.25  # of the variance of the measurements, at the start


class AbstractDispersed(Family):
    """A variance, or for counts a variance beyond the Poisson one, of φ μᵏ.

    Attributes:
        log_dispersion: The log of φ, or None until `started` has chosen it, or where the errors are known.
        exponent: k.
    """

    log_dispersion: Float[Array, ""] | None
    links: ClassVar[tuple[str, ...]] = POSITIVE_LINKS
    positive: ClassVar[bool] = True
    exponent: ClassVar[float] = 2

    def __init__(self, dispersion: ArrayLike | None = None, *, link: Link | str | None = None):
        """Take φ. `jaxfrk.fit` needs none, and otherwise starts from it."""
        xp = namespace(dispersion)
        self.log_dispersion = None if dispersion is None else xp.asarray(xp.log(dispersion))
        self.link = as_link(link or (self.links[0] if self.positive else "identity"))

    @property
    def dispersion(self) -> Float[Array, ""]:
        """φ."""
        if self.log_dispersion is None:
            raise ValueError(f"Outside `jaxfrk.fit`, give {type(self).__name__} its dispersion.")
        return jnp.exp(self.log_dispersion)

    @property
    def scope(self) -> Scope:
        """Continuous values take weights, and known errors too if their variance does not depend on the mean."""
        errors = set() if self.counts else {Feature.WEIGHTS, *[Feature.STD] * (self.exponent == 0)}
        return super().scope._replace(features=super().scope.features | errors)

    def with_error(self, error: Any) -> Self:
        if error is None or self.counts:
            return super().with_error(error)
        logs = namespace(error, self.log_dispersion).log(error)
        return replaced(self, log_dispersion=logs if self.log_dispersion is None else self.log_dispersion + logs)

    def dispersion_on_host(self) -> np.ndarray:
        """Return φ without a device."""
        return np.exp(np.asarray(self.log_dispersion, float))

    def started(self, response: np.ndarray, size: np.ndarray) -> Self:
        family = super().started(response, size)
        if self.log_dispersion is not None:
            return family
        values, typical = response / size, np.abs(response).mean()
        if self.positive:
            start = _NOISE_SHARE * np.log1p(values.var() / values.mean() ** 2) * typical ** (2 - self.exponent)
        else:
            start = _NOISE_SHARE * response.var()
        return replaced(family, log_dispersion=np.asarray(np.log(start)))
