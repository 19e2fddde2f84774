"""Conditional and simultaneous autoregressions on a graph."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.linalg.arrays import namespace
from jaxfrk.linalg.static import Constant
from jaxfrk.priors.abstract import AbstractPrior, Terms


class AbstractAutoregression(AbstractPrior):
    """A precision τ and a correlation 0 < ρ < 1 on one graph. `Blocks` joins several."""

    log_precision: Float[Array, ""]
    logit_correlation: Float[Array, ""]
    edges: Constant = eqx.field(static=True)
    weights: Constant = eqx.field(static=True)
    nodes: int = eqx.field(static=True)

    def __init__(
        self, adjacency: "ArrayLike | scipy.sparse.sparray", precision: ArrayLike = 1.0, correlation: ArrayLike = 0.8
    ):
        """Take a symmetric matrix W of weights, dense or sparse, with zeros on its diagonal."""
        graph = scipy.sparse.coo_array(adjacency, dtype=float)
        graph.sum_duplicates()
        if graph.shape != graph.T.shape or (graph != graph.T).nnz or graph.min() < 0 or graph.diagonal().any():
            raise ValueError("The adjacency matrix must be symmetric and not negative, with zeros on its diagonal.")
        xp = namespace(precision, correlation)
        self.log_precision = xp.asarray(xp.log(precision))
        self.logit_correlation = xp.asarray(-xp.log(1 / xp.asarray(correlation) - 1))
        self.edges, self.weights = Constant(np.array(graph.coords, np.int32)), Constant(graph.data)
        self.nodes = int(graph.shape[0])

    @property
    def sizes(self) -> tuple[int, ...]:
        return (self.nodes,)

    def spread(self) -> Self:
        return jax.tree.unflatten(jax.tree.structure(self), (np.array(2.5), np.array(2.0)))

    def describe(self) -> list[dict[str, Float[Array, ""]]]:
        return [dict(zip(("precision", "correlation"), self._parameters(), strict=True))]

    def _parameters(self) -> tuple[Array, Array]:
        return jnp.exp(self.log_precision), jax.nn.sigmoid(self.logit_correlation)

    def _graph(self) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        """Return W and its row sums. A node without neighbours counts as having the sum 1."""
        graph = scipy.sparse.csr_array((self.weights.array, tuple(self.edges.array)), (self.size, self.size))
        return graph, np.where(graph.sum(axis=1) > 0, graph.sum(axis=1), 1)


class CAR(AbstractAutoregression):
    """The conditional autoregressive prior on a graph with the weights W. Its precision is Q = τ (diag(W1) − ρW)."""

    def terms(self) -> Terms:
        graph, degree = self._graph()
        return Terms.of([graph, scipy.sparse.diags_array(degree)])

    def coefficients(self) -> Float[Array, " 2"]:
        tau, rho = self._parameters()
        return jnp.stack([-tau * rho, tau])

    def variance(self) -> Float[Array, " 1"]:
        tau, rho = self._parameters()  # as if the eigenvalues of W / W1 were uniform between −1 and 1
        return (float(np.mean(1 / self._graph()[1])) * jnp.arctanh(rho) / (rho * tau))[None]


class SAR(AbstractAutoregression):
    """The simultaneous autoregressive prior on a graph with the weights W.

    Its precision is Q = τ (I − ρW)'(I − ρW), with each row of W divided by its sum.
    """

    def terms(self) -> Terms:
        graph, degree = self._graph()
        averaging = scipy.sparse.diags_array(1 / degree) @ graph
        return Terms.of([averaging.T @ averaging, averaging + averaging.T, scipy.sparse.eye_array(self.size)])

    def coefficients(self) -> Float[Array, " 3"]:
        tau, rho = self._parameters()
        return jnp.stack([tau * rho**2, -tau * rho, tau])

    def variance(self) -> Float[Array, " 1"]:
        tau, rho = self._parameters()  # as in `CAR`
        return (1 / (tau * (1 - rho**2)))[None]
