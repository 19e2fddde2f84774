"""A kernel's parameters as one vector: all its floats for a compiled program, and the estimated ones for a fit."""

import math
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.linalg.arrays import AnyArray, add_at, namespace, without_gradient
from jaxfrk.linalg.natural import natural_name
from jaxfrk.linalg.static import Constant, QuickModule, replaced


def is_float(leaf: Any) -> bool:
    """Say whether a leaf is a float or an array of floats."""
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


class FlatKernel(QuickModule):
    """Any kernel in a form that a compiled program takes, even if some of its leaves are not arrays.

    Attributes:
        values: All its floats.
        layout: For each leaf, its shape if it holds floats, or else itself.
    """

    values: Float[AnyArray, " k"]
    structure: Any = eqx.field(static=True)
    layout: tuple[Any, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, kernel: Any) -> Self:
        """Flatten a kernel."""
        leaves, structure = jax.tree.flatten(kernel)
        floats = list(filter(is_float, leaves))
        xp = namespace(floats)
        values = xp.concatenate([xp.ravel(leaf) for leaf in floats]) if floats else np.zeros(0, np.float32)

        def entry(leaf: Any) -> Any:
            return np.shape(leaf) if is_float(leaf) else Constant(np.asarray(leaf)) if eqx.is_array(leaf) else leaf

        return cls(values, structure, tuple(map(entry, leaves)))

    def floats(self) -> list[Any]:
        """Return the leaves that hold floats."""
        shapes = [entry for entry in self.layout if isinstance(entry, tuple)]
        parts = namespace(self.values).split(self.values, np.cumsum([math.prod(shape) for shape in shapes], dtype=int))
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=False)]

    def kernel(self, floats: Sequence[Any] | None = None) -> Any:
        """Rebuild the kernel, by default with its own `floats`."""
        remaining = iter(self.floats() if floats is None else floats)
        return self.structure.unflatten(
            next(remaining) if isinstance(entry, tuple) else entry.array if isinstance(entry, Constant) else entry
            for entry in self.layout
        )


class Parameters(QuickModule):
    """The estimated parameters of a kernel, as moves from their starting values.

    Attributes:
        places: Where each lies among the kernel's floats.
        names: That of each one's leaf.
        unit: That of its moves: 1, or the size of a large parameter that is no log or logit.
    """

    start: FlatKernel
    places: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    spread: Float[AnyArray, " k"]
    unit: Float[AnyArray, " k"]

    def __init__(self, kernel: Any):
        pairs = zip(jax.tree.leaves_with_path(kernel), jax.tree.leaves(kernel.spread()), strict=True)
        each = [
            (jax.tree_util.keystr(path[-1:], simple=True), spread)
            for (path, leaf), spreads in pairs
            if is_float(leaf)
            for spread in np.broadcast_to(spreads, np.shape(leaf)).ravel()
        ]
        self.start, self.places = FlatKernel.of(kernel), tuple(k for k, (_, spread) in enumerate(each) if spread)
        self.names, self.spread = tuple(each[k][0] for k in self.places), np.array([each[k][1] for k in self.places])
        xp, plain = namespace(self.start), np.array([natural_name(name) == name for name in self.names], bool)
        sizes = xp.abs(without_gradient(self.start.values)[np.array(self.places, int)])
        self.unit = xp.where(plain, xp.maximum(sizes, 1), 1)

    def moved(self, moves: Float[Array, " k"]) -> Any:
        """Return the kernel after these moves."""
        moved = add_at(
            start := jnp.asarray(self.start.values),
            np.array(self.places, np.int32),
            (self.unit * moves).astype(start.dtype),
        )
        return replaced(self.start, values=moved).kernel()

    def with_fixed_of(self, kernel: Any) -> Any:
        """Return the start with another kernel's values of the leaves that are not estimated."""
        values = FlatKernel.of(kernel).values
        estimated = np.isin(np.arange(len(values)), self.places)
        values = namespace(values, self.start).where(estimated, self.start.values, values)
        return replaced(self.start, values=values).kernel()
