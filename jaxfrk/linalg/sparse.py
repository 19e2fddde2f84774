"""The sparse Cholesky solver: one batched dense factorisation per level of a nested dissection."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from jaxfrk.linalg.arrays import add_at, einsum, subtract_at, take
from jaxfrk.linalg.decompositions import inverse_cholesky
from jaxfrk.linalg.dissection import SMALL_LEAF, dissect
from jaxfrk.linalg.fronts import Layout, Level, analyse
from jaxfrk.linalg.pattern import Pairs
from jaxfrk.linalg.solver import AbstractFactor, AbstractSolver

_LARGE_LEAVES, _MERGE_LIMIT = 10_000, 80_000  # variables in the plane


class SparseSolver(AbstractSolver):
    """For variables with compact supports that are coupled only to those nearby.

    The matrix is positive definite, or it is [[A, B'], [B, −D]] with A and D both so. Such a quasi-definite
    matrix can be factorised in any order without pivoting (Vanderbei, 1995).
    """

    pattern: Pairs
    layout: Layout

    def __init__(
        self,
        pattern: Pairs,
        lower: NDArray[np.floating],
        upper: NDArray[np.floating],
        leaf_size: int | None = None,
        merge: int | None = None,
        negative: int = 0,
    ):
        """Plan the elimination. `negative` is the order of D. The other arguments, those of `dissect`, set the cost."""
        self.pattern = pattern
        if merge is None:
            # Merged levels halve the compilation and add arithmetic, which pays only while fronts are small.
            merge = 2 if lower.shape[1] == 1 or (lower.shape[1] == 2 and pattern.size < _MERGE_LIMIT) else 1
        if leaf_size is None:
            leaf_size = SMALL_LEAF * (2 if merge > 1 and lower.shape[1] == 2 and pattern.size > _LARGE_LEAVES else 1)
        self.layout = analyse(pattern, *dissect(pattern, lower, upper, leaf_size, merge), negative)

    def factor(self, entries: Float[Array, " entries"]) -> "SparseFactor":
        # Each pair of variables has one address, which holds the sum of its two symmetric entries. So a
        # front's whole update is subtracted as it is, with no pass to mask one triangle.
        layout, pattern = self.layout, self.pattern
        buffer = jnp.zeros(sum(math.prod(level.panel_shape) for level in layout.levels), entries.dtype)
        buffer = add_at(buffer, layout.address, jnp.where(pattern.rows == pattern.columns, entries, 2 * entries))
        buffer = add_at(buffer, layout.padding, jnp.asarray(layout.padding_sign, entries.dtype))
        inverses, couplings, start = [], [], 0
        for level in layout.levels:
            stop = start + math.prod(level.panel_shape)
            panel = buffer[start:stop].reshape(level.panel_shape)
            inverse = inverse_cholesky(_signed(level, panel[:, :, : level.own]))
            coupling = einsum("fij,fje->fie", inverse, panel[:, :, level.own :] / 2)
            if coupling.size:
                update = einsum("fia,fib->fab", _signed(level, coupling), coupling)
                buffer = subtract_at(buffer, _edge_addresses(level), update)
            inverses.append(inverse)
            couplings.append(coupling)
            start = stop
        return SparseFactor(layout, tuple(inverses), tuple(couplings))


class SparseFactor(AbstractFactor):
    """Per level, each front's inverse Cholesky factor L⁻¹ and its coupling L⁻¹A to its edge.

    With L⁻¹ at hand every later step is a matrix product, which is faster than a triangular solve.
    """

    layout: Layout
    inverses: tuple[Float[Array, "fronts own own"], ...]
    couplings: tuple[Float[Array, "fronts own edge"], ...]

    @property
    def width(self) -> int:
        return sum(inverse.shape[0] * inverse.shape[1] for inverse in self.inverses)

    def log_det(self) -> Float[Array, ""]:
        diagonals = [inverse.reshape(len(inverse), -1)[:, :: inverse.shape[1] + 1].ravel() for inverse in self.inverses]
        return -2 * jnp.sum(jnp.log(jnp.concatenate(diagonals)))

    def forward(self, b: Float[Array, "r k"]) -> Float[Array, "w k"]:
        columns = b.shape[1]
        rest = add_at(jnp.zeros((self.width, columns), b.dtype), self.layout.place, b)
        parts, start = [], 0
        for level, inverse, coupling in zip(self.layout.levels, self.inverses, self.couplings, strict=True):
            stop = start + len(inverse) * level.own
            y = einsum("fij,fjk->fik", inverse, rest[start:stop].reshape(-1, level.own, columns))
            if coupling.size:
                rest = subtract_at(rest, level.edge, einsum("fie,fik->fek", coupling, _signed(level, y)))
            parts.append(y.reshape(-1, columns))
            start = stop
        return jnp.concatenate(parts)

    def signed(self, y: Float[Array, "w k"]) -> Float[Array, "w k"]:
        levels = self.layout.levels
        if all(level.sign > 0 for level in levels):
            return y
        parts = jnp.split(y, np.cumsum([len(level.edge) * level.own for level in levels[:-1]]))
        return jnp.concatenate(list(map(_signed, levels, parts)))

    def backward(self, y: Float[Array, "w k"]) -> Float[Array, "r k"]:
        columns, stop = y.shape[1], self.width
        for level, inverse, coupling in self._from_root():
            start = stop - len(inverse) * level.own
            part = y[start:stop].reshape(-1, level.own, columns)
            if coupling.size:
                part -= einsum("fie,fek->fik", coupling, take(y, level.edge))
            part = einsum("fij,fik->fjk", inverse, _signed(level, part))
            y = lax.dynamic_update_slice(y, part.reshape(-1, columns), (start, 0))
            stop = start
        return take(y, self.layout.place)

    def colour(self, white: Float[Array, "r k"]) -> Float[Array, "r k"]:
        return self.backward(add_at(jnp.zeros((self.width, white.shape[1]), white.dtype), self.layout.place, white))

    def inverse_entries(self) -> Float[Array, " entries"]:
        stop = sum(math.prod(level.panel_shape) for level in self.layout.levels)
        buffer = jnp.zeros(stop, self.inverses[0].dtype)
        for level, inverse, coupling in self._from_root():
            panel = einsum("fia,fib->fab", _signed(level, inverse), inverse)
            if coupling.size:
                edge_block = take(buffer, _edge_addresses(level))
                gain = einsum("fij,fie->fje", _signed(level, inverse), coupling)
                cross = einsum("fia,fab->fib", gain, edge_block)
                panel = jnp.concatenate([panel + einsum("fie,fje->fij", cross, gain), -cross], axis=2)
            stop -= panel.size
            buffer = lax.dynamic_update_slice(buffer, panel.ravel(), (stop,))
        return take(buffer, self.layout.address)

    def _from_root(self) -> list[tuple[Level, Array, Array]]:
        return list(zip(self.layout.levels, self.inverses, self.couplings, strict=True))[::-1]


def _signed(level: Level, array: Array) -> Array:
    return array if level.sign > 0 else -array


def _edge_addresses(level: Level) -> Int[Array, "fronts edge edge"]:
    """Return where the entry for each pair of a front's edge variables is stored."""
    if level.addresses is not None:
        return jnp.asarray(level.addresses)
    fronts, ancestors, edge = level.column.shape
    front, a, b = (lax.broadcasted_iota(jnp.int32, (fronts, edge, edge), axis) for axis in range(3))
    first, second = front * edge + jnp.minimum(a, b), jnp.maximum(a, b)
    ancestor = take(jnp.ravel(level.ancestor), first)
    return take(jnp.ravel(level.row), first) + take(
        jnp.ravel(level.column), (front * ancestors + ancestor) * edge + second
    )
