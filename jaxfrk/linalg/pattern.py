"""The places where a symmetric matrix may be non-zero."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from jaxfrk.linalg.arrays import AnyArray
from jaxfrk.linalg.indexing import add_at, take


class Pattern(eqx.Module):
    """The upper triangle of a symmetric matrix, listed by row and then by column.

    A matrix is a vector of entries in that order. The columns within one row have distinct colours,
    so `table[row, colour[column]]` finds an entry in constant time, on the device.
    """

    rows: Int[AnyArray, " entries"]
    columns: Int[AnyArray, " entries"]
    colour: Int[AnyArray, " r"]
    table: Int[AnyArray, "r colours"]

    def __init__(self, rows: NDArray[np.integer], columns: NDArray[np.integer], colour: NDArray[np.integer]):
        """Index the sorted, distinct pairs `rows <= columns`."""
        slots = np.arange(len(rows), dtype=np.int32)
        table = np.zeros((len(colour), colour.max() + 1), np.int32)
        table[rows, colour[columns]] = slots
        if not np.array_equal(table[rows, colour[columns]], slots):
            raise ValueError("Two columns of one row share a colour. Give overlapping functions distinct colours.")
        self.rows, self.columns, self.colour, self.table = (
            np.asarray(index, np.int32) for index in (rows, columns, colour, table)
        )

    @property
    def size(self) -> int:
        """The order r of the matrix."""
        return self.colour.shape[0]

    def trace(self, a: Float[Array, " entries"], b: Float[Array, " entries"]) -> Float[Array, ""]:
        """Return tr(AB)."""
        return jnp.sum(jnp.where(self.rows == self.columns, a, 2 * a) * b)

    def outer(self, x: Float[Array, " r"]) -> Float[Array, " entries"]:
        """Return the entries of xx'."""
        return take(x, self.rows) * take(x, self.columns)

    def add_outer(
        self,
        entries: Float[Array, " entries"],
        index: Int[Array, "n k"],
        value: Float[Array, "n k"],
        weight: Float[Array, " n"],
    ) -> Float[Array, " entries"]:
        """Add S'WS to a matrix, for sparse rows S and diagonal weights W."""
        slots, products, _ = self._pairs(index, value)
        return add_at(entries, slots, products * weight[:, None])

    def quadratic(
        self, entries: Float[Array, " entries"], index: Int[Array, "n k"], value: Float[Array, "n k"]
    ) -> Float[Array, " n"]:
        """Return the diagonal of SAS', for sparse rows S."""
        slots, products, count = self._pairs(index, value)
        return jnp.sum(take(entries, slots) * products * count.astype(products.dtype)[None], axis=1)

    def _pairs(self, index: Array, value: Array) -> tuple[Array, Array, NDArray[np.integer]]:
        """Locate and multiply the pairs within each row, whose indices must ascend.

        A pair outside the pattern gets an arbitrary slot, so one of its values must be zero.
        """
        first, second = np.triu_indices(index.shape[1])
        colour = take(jnp.asarray(self.colour), index)
        slots = take(jnp.ravel(self.table), index[:, first] * self.table.shape[1] + colour[:, second])
        return slots, value[:, first] * value[:, second], 2 - (first == second)
