"""What families whose mean lies between 0 and 1 share."""

from typing import Any, ClassVar

from jaxtyping import Array

from jaxfrk.families.abstract import Family
from jaxfrk.families.links import PROBABILITY_LINKS
from jaxfrk.features import Feature, Scope


class AbstractBounded(Family):
    """A subclass supplies `given`, since the latent value keeps digits that a mean near 1 has lost."""

    links: ClassVar[tuple[str, ...]] = PROBABILITY_LINKS

    @property
    def scope(self) -> Scope:
        return super().scope._replace(features=super().scope.features - {Feature.SUMS})

    def distribution(self, mean: Array, size: Array) -> Any:
        return self.given(self.to_latent(mean), size)
