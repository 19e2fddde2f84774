"""Lattices whose range changes across the map, and whose edges a barrier may cut."""

import functools
import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.linalg.arrays import add_at, like, matmul, take
from jaxfrk.linalg.static import Constant, replaced
from jaxfrk.priors.abstract import AbstractPrior, Terms, distinct_pairs
from jaxfrk.priors.lattice import Lattice
from jaxfrk.priors.surface import Surface

_WIDEST = 2.0  # the most by which the log of a range leaves the lattice's own
_NODES = np.linspace(-_WIDEST, _WIDEST, 5)


class VaryingRange(AbstractPrior):
    """The lattice prior, with a range that varies over the map or is cut by a barrier.

    Its precision is Q = T (mA² + (1 − m)A) T with A = diag(κᵢ²) + L. Tᵢ² is the τ that would keep the variance at κᵢ.

    Attributes:
        prior: The lattices, with the typical κ and without any grain.
        log_stretch: What is added to the log of the range, before a smooth limit.
        linked: r × d. Whether L joins each coefficient to the next along each axis. A cut edge is a range of zero.
    """

    prior: Lattice
    log_stretch: Surface
    linked: Constant = eqx.field(static=True)

    def __init__(
        self,
        prior: Lattice,
        design: ArrayLike | None = None,
        names: tuple[str, ...] = (),
        *,
        linked: ArrayLike | None = None,
    ):
        """Take r × q values at the functions' centres, as for a `Surface`. By default no edge is cut."""
        if not isinstance(prior, Lattice):
            raise ValueError(f"A range can vary on a Lattice, but not on a {type(prior).__name__}.")
        shape, prior = (prior.size, len(prior.shapes[0])), replaced(prior, grain=None)
        self.prior, self.linked = prior, Constant(np.ones(shape, bool) if linked is None else np.array(linked, bool))
        if self.linked.array.shape != shape:
            raise ValueError(f"`linked` needs the shape {shape}: a row for each function and a column for each axis.")
        self.log_stretch = Surface(np.zeros((prior.size, 0)) if design is None else design, prior.size, names)

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.prior.sizes

    def stretch(self) -> Float[Array, " r"]:
        """Return the log of each coefficient's range, less that of its lattice."""
        return _WIDEST * jnp.tanh(self.log_stretch() / _WIDEST)

    def terms(self) -> Terms:
        graph = _graph(self.prior.shapes, self.linked)
        return Terms.at(graph.rows, graph.columns)

    def coefficients(self) -> Float[Array, " terms"]:
        graph, lattice, stretch = _graph(self.prior.shapes, self.linked), self.prior, self.stretch()
        weights, m = lattice.weights(), take(jax.nn.sigmoid(lattice.logit_smoothness), graph.level)
        edges = take(weights.ravel(), graph.edge_weight)
        diagonal = take(weights[:, 0], graph.level) * jnp.exp(-2 * stretch)
        a = jnp.concatenate([add_at(diagonal, graph.ends, jnp.stack([edges, edges])), -edges, jnp.ones(1, m.dtype)])
        shares = take(jnp.concatenate([m, 1 - m]), graph.share)
        products = shares * take(a, graph.first) * take(a, graph.second)
        root = jnp.exp(self._log_scales(stretch, graph.level) / 2)
        entries = add_at(jnp.zeros(len(graph.rows), a.dtype), graph.slot, products)
        return entries * take(root, graph.rows) * take(root, graph.columns)

    def variance(self) -> Float[Array, " resolutions"]:
        return self.prior.variance()

    def spread(self) -> Self:
        return replaced(self, prior=self.prior.spread(), log_stretch=self.log_stretch.spread())

    def describe(self) -> list[dict[str, Float[Array, ""]]]:
        first, *others = self.prior.describe()
        return [first | self.log_stretch.describe("log range"), *others]

    def _log_scales(self, stretch: Array, level: np.ndarray) -> Float[Array, " r"]:
        """Interpolate log τ between a few ranges."""
        lattice = self.prior
        scales = jax.vmap(lambda shift: replaced(lattice, log_range=lattice.log_range + shift).scales())
        polynomial = matmul(like(np.linalg.inv(np.vander(_NODES)), stretch), jnp.log(scales(like(_NODES, stretch))))
        return functools.reduce(lambda total, row: total * stretch + take(row, level), polynomial, 0 * stretch)


class _Graph(NamedTuple):
    """The edges, and the products of two of [diagonal of A, its edges, 1] that add up to the entries of Q."""

    level: np.ndarray
    ends: np.ndarray
    edge_weight: np.ndarray
    first: np.ndarray
    second: np.ndarray
    share: np.ndarray
    slot: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


@functools.lru_cache(maxsize=4)
def _graph(shapes: tuple[tuple[int, ...], ...], linked: Constant) -> _Graph:
    (r, d), sizes = linked.array.shape, list(map(math.prod, shapes))
    level = np.repeat(np.arange(len(shapes)), sizes)
    inner = np.concatenate([np.subtract(shape, 1) > np.indices(shape).reshape(d, -1).T for shape in shapes])
    steps = np.array([[math.prod(shape[axis + 1 :]) for axis in range(d)] for shape in shapes])
    start, axis = np.nonzero(linked.array & inner)
    stop, edge, own = start + steps[level[start], axis], r + np.arange(len(start)), np.arange(r)
    # Row k lists A's entries in that row: its own, and those after and before it along each axis.
    node, entry = np.full((2, r, 2 * d + 1), -1)
    node[:, 0] = entry[:, 0] = own
    node[start, 1 + axis], entry[start, 1 + axis] = stop, edge
    node[stop, 1 + d + axis], entry[stop, 1 + d + axis] = start, edge
    k, i, j = np.nonzero((node[:, :, None] >= 0) & (node[:, :, None] <= node[:, None, :]))
    squared = node[k, i], node[k, j], entry[k, i], entry[k, j], k
    rows = np.r_[own, start]
    plain = rows, np.r_[own, stop], np.r_[own, edge], np.full(len(rows), len(rows)), r + rows
    rows, columns, *factors = np.hstack([squared, plain])
    parts = (
        level,
        np.array([start, stop]),
        level[start] * (d + 1) + 1 + axis,
        *factors,
        *distinct_pairs(rows, columns, r),
    )
    return _Graph(*(part.astype(np.int32) for part in parts))
