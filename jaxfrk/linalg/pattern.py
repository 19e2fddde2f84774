"""The places where a symmetric matrix may be non-zero, and finding the place of a pair on the device."""

import abc
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from jaxfrk.linalg.arrays import AnyArray, add_at, einsum, matmul, take

_MOST_BY_PRODUCT = 40  # functions in a row
_DENSE_ROWS = 6  # a row with more than one in this many functions is quicker in a dense product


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


class Pairs(eqx.Module):
    """The upper triangle of a symmetric matrix of order `size`. A matrix is a vector with one entry per pair."""

    rows: Int[AnyArray, " entries"]
    columns: Int[AnyArray, " entries"]
    size: int = eqx.field(static=True)

    def trace(self, a: Float[Array, " entries"], b: Float[Array, " entries"]) -> Float[Array, ""]:
        """Return tr(AB)."""
        return jnp.sum(jnp.where(self.rows == self.columns, a, 2 * a) * b)

    def outer(self, x: Float[Array, " r"]) -> Float[Array, " entries"]:
        """Return the entries of xx'."""
        return take(x, self.rows) * take(x, self.columns)

    def matrix(self, entries: Float[Array, " entries"]) -> Float[Array, "r r"]:
        """Return the whole matrix."""
        matrix = jnp.zeros((self.size, self.size), entries.dtype)
        return matrix.at[self.rows, self.columns].set(entries).at[self.columns, self.rows].set(entries)

    def including(self, rows: NDArray[np.integer], columns: NDArray[np.integer]) -> tuple["Pairs", NDArray[np.int32]]:
        """Append, on the host, those of these pairs that a sorted list lacks. Also return the place of each."""
        known = np.asarray(self.rows, np.int64) * self.size + self.columns
        keys = rows.astype(np.int64) * self.size + columns
        slots = np.searchsorted(known, keys)
        absent = np.append(known, -1)[slots] != keys
        extra, place = np.unique(keys[absent], return_inverse=True)
        slots[absent] = len(known) + place
        rows, columns = (
            np.append(*both).astype(np.int32)
            for both in zip((self.rows, self.columns), np.divmod(extra, self.size), strict=True)
        )
        return Pairs(rows, columns, self.size), slots.astype(np.int32)


class Pattern(Pairs):
    """Pairs listed by row and then by column, whose places can be looked up on the device."""

    lookup: AbstractLookup

    def __init__(
        self,
        rows: NDArray[np.integer],
        columns: NDArray[np.integer],
        size: int,
        colour: NDArray[np.integer] | None = None,
    ):
        """Index the sorted, distinct pairs `rows <= columns`. Colours, as in `ColourTable`, make lookups quicker."""
        self.rows, self.columns, self.size = np.asarray(rows, np.int32), np.asarray(columns, np.int32), int(size)
        self.lookup = SortedRows(rows, columns, size) if colour is None else ColourTable(rows, columns, colour)

    @classmethod
    def of(cls, rows: NDArray[np.integer], columns: NDArray[np.integer], size: int, colour: Any = None) -> Self:
        """Index pairs that come in any order, either way round and with repeats."""
        keys = np.sort(np.minimum(rows, columns).astype(np.int64) * size + np.maximum(rows, columns))
        first, second = np.divmod(keys[np.diff(keys, prepend=-1) > 0], size)
        return cls(first, second, size, colour)

    @property
    def colour(self) -> NDArray[np.integer] | None:
        """The colour of each variable, if the pattern has colours."""
        return np.asarray(self.lookup.colour) if isinstance(self.lookup, ColourTable) else None

    def cost(self, k: int) -> int:
        """Return how many numbers `add_outer` and `quadratic` hold for each row of k non-zeros."""
        return self.size if self.size <= _DENSE_ROWS * k else k * (k + 1) // 2

    def add_outer(
        self,
        entries: Float[Array, " entries"],
        index: Int[Array, "n k"],
        value: Float[Array, "n k"],
        weight: Float[Array, " n"],
    ) -> Float[Array, " entries"]:
        """Add S'WS to a matrix, for sparse rows S and diagonal weights W."""
        if self.size <= _DENSE_ROWS * index.shape[1]:
            rows = self._spread(index, value)
            return entries + einsum("na,nb->ab", rows * weight[:, None], rows)[self.rows, self.columns]
        slots, products, _ = self._pairs(index, value)
        return add_at(entries, slots, products * weight[:, None])

    def quadratic(
        self, entries: Float[Array, " entries"], index: Int[Array, "n k"], value: Float[Array, "n k"]
    ) -> Float[Array, " n"]:
        """Return the diagonal of SAS', for sparse rows S."""
        if self.size <= _DENSE_ROWS * index.shape[1]:
            rows = self._spread(index, value)
            return jnp.sum(matmul(rows, self.matrix(entries)) * rows, axis=1)
        slots, products, count = self._pairs(index, value)
        return jnp.sum(take(entries, slots) * products * count.astype(products.dtype)[None], axis=1)

    def _spread(self, index: Array, value: Array) -> Float[Array, "n r"]:
        flat = index + self.size * jnp.arange(len(index), dtype=index.dtype)[:, None]
        return add_at(jnp.zeros(len(index) * self.size, value.dtype), flat, value).reshape(-1, self.size)

    def _pairs(self, index: Array, value: Array) -> tuple[Array, Array, NDArray[np.integer]]:
        """Locate and multiply the pairs within each row, whose indices must not descend.

        A pair outside the pattern gets an arbitrary slot, so one of its values must be zero.
        """
        first, second = np.triu_indices(index.shape[1])

        def columns(array: Array, chosen: np.ndarray) -> Array:
            """Choose columns: if they are few by a product, which is several times quicker than a gather."""
            if array.shape[1] > _MOST_BY_PRODUCT or self.size > 2**24:  # whole numbers that float32 holds
                return array[:, chosen]
            dtype = jnp.float32 if jnp.issubdtype(array.dtype, jnp.integer) else array.dtype
            return matmul(array.astype(dtype), np.eye(array.shape[1], dtype=dtype)[:, chosen]).astype(array.dtype)

        slots = self.lookup.find(columns(index, first), columns(self.lookup.key(index), second))
        return slots, columns(value, first) * columns(value, second), 2 - (first == second)
