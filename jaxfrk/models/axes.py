"""The names of the columns of a model's coordinates."""

from typing import Any

from jaxtyping import Float

from jaxfrk.geometry.manifolds import AbstractManifold, Euclidean
from jaxfrk.linalg.arrays import AnyArray, namespace
from jaxfrk.linalg.static import Static, static_record


@static_record
class Axes(Static):
    """What each column of `coords` holds: first the place, then any time, any variable, and the inputs of effects.

    Attributes:
        manifold: Where the places lie.
        timed: Whether a time follows the place.
        several_variables: Whether the number of a variable follows those.
        effects: The number of columns that smooths, random effects and varying coefficients read.
        time_unit: What a time is multiplied by, before a kernel sees it.
    """

    manifold: AbstractManifold = Euclidean()
    timed: bool = False
    several_variables: bool = False
    effects: int = 0
    time_unit: float = 1.0

    @property
    def beside_place(self) -> int:
        """The number of columns after those of the place."""
        return self.timed + self.several_variables + self.effects

    def place(self, coords: Float[AnyArray, "n columns"]) -> Any:
        """Return the columns of the place."""
        return coords[:, : coords.shape[1] - self.beside_place]

    def time(self, coords: Float[AnyArray, "n columns"]) -> Any:
        """Return the column of times."""
        return coords[:, -self.beside_place]

    def variable(self, coords: Float[AnyArray, "n columns"]) -> Any:
        """Return the column that numbers the variables."""
        return coords[:, -1 - self.effects]

    def inputs_of_effects(self, coords: Float[AnyArray, "n columns"]) -> Any:
        """Return the columns that only effects read."""
        return coords[:, coords.shape[1] - self.effects :]

    def without_effects(self, coords: Float[AnyArray, "n columns"]) -> Any:
        """Return the columns that the field reads: the place, and any time and variable."""
        return coords[:, : coords.shape[1] - self.effects]

    def embed(self, coords: Float[AnyArray, "n columns"]) -> Any:
        """Return the Euclidean points that a kernel sees. On the sphere they are in its own unit, such as km."""
        place = self.place(coords)
        if self.manifold.spherical:
            place = namespace(coords).concatenate([self.manifold.embed(place[:, :2]), place[:, 2:]], axis=1)
        others = [self.time_unit * self.time(coords)] if self.timed else []
        others += [self.variable(coords)] if self.several_variables else []
        return namespace(coords).column_stack([place, *others]) if others else place
