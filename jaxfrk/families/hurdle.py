"""Two independent models: of whether there is anything, and of how much where there is."""

from typing import Any, ClassVar, NamedTuple

from jaxtyping import Array

from jaxfrk.families.abstract import Family
from jaxfrk.features import Feature, Scope


class Parts(NamedTuple):
    """A hurdle's two models, or their two sets of data."""

    presence: Any
    amount: Any


class Hurdle(Family):
    """What the tables are checked against, before they are split in two. It has no likelihood of its own."""

    amount: Family
    links: ClassVar[tuple[str, ...]] = ("log",)
    positive: ClassVar[bool] = True
    exact_zeros: ClassVar[bool] = True

    @property
    def scope(self) -> Scope:
        return Scope(
            "A hurdle",
            self.amount.scope.features - {Feature.SUMS, Feature.WEIGHTS, Feature.OFFSET},
            "Its two parts are separate fits, which cannot share that. Use 'tweedie'.",
            tuple(each for each in self.amount.scope.reasons if each[0] is not Feature.WEIGHTS),
        )

    def distribution(self, mean: Array, size: Array) -> Any:
        raise NotImplementedError("Use the family of one part.")
