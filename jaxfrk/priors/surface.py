"""A parameter that has a value at the centre of each basis function."""

from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.linalg.arrays import AnyArray, like, matmul
from jaxfrk.linalg.static import Constant, replaced


class Surface(eqx.Module):
    """A design matrix times weights, which start at zero and are penalised as if they were standard normal.

    Attributes:
        names: Those of the first columns, whose weights a fit reports.
    """

    weights: Float[AnyArray, " q"]
    design: Constant = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, design: ArrayLike, size: int, names: tuple[str, ...]):
        matrix = np.array(design, float)
        if matrix.ndim != 2 or len(matrix) != size or matrix.shape[1] < len(names) or not np.isfinite(matrix).all():
            raise ValueError(f"The design needs finite values, in a row for each of the {size} functions.")
        self.weights, self.design, self.names = np.zeros(matrix.shape[1]), Constant(matrix), tuple(names)

    def __call__(self) -> Float[Array, " r"]:
        return matmul(like(self.design.array, self.weights), self.weights)

    def spread(self) -> Self:
        return replaced(self, weights=np.ones(self.weights.shape))

    def describe(self, quantity: str) -> dict[str, Float[Array, ""]]:
        """Return the named weights."""
        return {f"{quantity} by {name}": like(self.weights, self.weights)[k] for k, name in enumerate(self.names)}
