"""Finding, on the device, the place of a (row, column) pair in a list sorted by row and then by column."""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int
from numpy.typing import NDArray

from jaxfrk.linalg.arrays import AnyArray
from jaxfrk.linalg.indexing import take


class AbstractLookup(eqx.Module):
    """A pair that is not in the list gets the place of some other."""

    @abc.abstractmethod
    def key(self, column: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
        """Return what `find` needs to know of a column."""

    @abc.abstractmethod
    def find(self, row: Int[Array, "*shape"], key: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
        """Return the places."""


class ColourTable(AbstractLookup):
    """Constant time, given colours that are distinct among the columns of any one row."""

    colour: Int[AnyArray, " r"]
    table: Int[AnyArray, "r colours"]

    def __init__(self, rows: NDArray[np.integer], columns: NDArray[np.integer], colour: NDArray[np.integer]):
        slots = np.arange(len(rows), dtype=np.int32)
        table = np.zeros((len(colour), colour.max() + 1), np.int32)
        table[rows, colour[columns]] = slots
        if not np.array_equal(table[rows, colour[columns]], slots):
            raise ValueError("Two columns of one row share a colour. Give overlapping functions distinct colours.")
        self.colour, self.table = colour.astype(np.int32), table

    def key(self, column: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
        return take(jnp.asarray(self.colour), column)

    def find(self, row: Int[Array, "*shape"], key: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
        return take(jnp.ravel(self.table), row * self.table.shape[1] + key)


class SortedRows(AbstractLookup):
    """Bisection within a row, for any list in which no row is empty."""

    starts: Int[AnyArray, " rows+1"]
    columns: Int[AnyArray, " entries"]
    steps: int = eqx.field(static=True)

    def __init__(self, rows: NDArray[np.integer], columns: NDArray[np.integer], count: int):
        self.starts = np.searchsorted(rows, np.arange(count + 1)).astype(np.int32)
        self.columns = np.asarray(columns, np.int32)
        self.steps = int(np.diff(self.starts).max() - 1).bit_length()

    def key(self, column: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
        return column

    def find(self, row: Int[Array, "*shape"], key: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
        starts, columns = jnp.asarray(self.starts), jnp.asarray(self.columns)
        last = take(starts, row + 1) - 1

        def halve(step: Array, place: Array) -> Array:
            ahead = jnp.minimum(place + (1 << (self.steps - 1 - step)).astype(place.dtype), last)
            return jnp.where(take(columns, ahead) <= key, ahead, place)

        place = jnp.broadcast_to(take(starts, row), key.shape)
        return lax.fori_loop(0, self.steps, halve, place) if self.steps else place
