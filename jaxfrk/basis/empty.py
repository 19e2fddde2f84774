"""No functions at all."""

from jaxtyping import Array, Float

from jaxfrk.basis.abstract import AbstractBasis, Row, Shortfall, whole_row
from jaxfrk.linalg.arrays import like


class Empty(AbstractBasis):
    """The basis of a model whose whole field is its correlated fine-scale term."""

    @property
    def sizes(self) -> tuple[int, ...]:
        return ()

    @property
    def compact(self) -> bool:
        return False

    def __call__(self, point: Float[Array, " d"]) -> Row:
        return whole_row(point[:0])

    def shortfall(self, point: Float[Array, " d"]) -> Shortfall:
        return Shortfall.of(like(1, point), 0)
