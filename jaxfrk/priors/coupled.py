"""What the priors of several variables share: each variable's coefficients are a regression on its parents'."""

import abc
import graphlib
import itertools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from jaxfrk.linalg.arrays import AnyArray, add_at, like, take
from jaxfrk.linalg.static import Constant
from jaxfrk.priors.abstract import AbstractPrior, Terms, term_levels


class AbstractCoupled(AbstractPrior):
    """For a `Stacked` basis: ηᵢ = Σⱼ Aᵢⱼηⱼ + an independent part, where Aᵢⱼ is a weighted sum of I and any `operators`.

    Attributes:
        slopes: The weights, for each edge, operator and resolution, in units of the ratio of the two `scales`.
        edges: Pairs of a variable and one of its parents.
        operators: The rows, columns and values of sparse matrices that stay within each resolution.
    """

    slopes: eqx.AbstractVar[Float[AnyArray, "edges operators resolutions"]]
    edges: eqx.AbstractVar[tuple[tuple[int, int], ...]]
    scales: eqx.AbstractVar[tuple[float, ...]]
    operators: eqx.AbstractVar[tuple[Constant, ...]]

    @abc.abstractmethod
    def own(self, variable: int) -> tuple[AbstractPrior, Float[Array, " resolutions"]]:
        """Return the prior of a variable's independent part, and factors on the variances of its resolutions."""

    @property
    def sizes(self) -> tuple[int, ...]:
        return self._first.sizes * len(self.scales)

    @property
    def sparse(self) -> bool:
        return self._first.sparse

    @property
    def closed_form(self) -> bool:
        return self._first.closed_form

    @property
    @abc.abstractmethod
    def _first(self) -> AbstractPrior:
        """A prior with the structure that all variables share."""

    def terms(self) -> Terms:
        r, count = self._first.size, len(self.scales)
        in_space, operators, matrices = self._first.terms().matrices(r), self._operators(), []
        pick = [scipy.sparse.eye_array(r, count * r, k=j * r, format="csr") for j in range(count)]
        for i in range(count):
            parts = [pick[i], *(each @ pick[j] for child, j in self.edges if child == i for each in operators)]
            for a, b in itertools.combinations_with_replacement(parts, 2):
                products = (a.T @ term @ b for term in in_space)
                matrices += [product if a is b else product + product.T for product in products]
        return Terms.of(matrices)

    def coefficients(self) -> Float[Array, " terms"]:
        level, weights, found = term_levels(self._first), self._weights(), []
        for i in range(len(self.scales)):
            (prior, factors), own = self.own(i), np.array([e for e, edge in enumerate(self.edges) if edge[0] == i], int)
            parts = jnp.concatenate([jnp.ones_like(factors)[None], -weights[own].reshape(-1, len(factors))])
            a, b = np.triu_indices(len(parts))
            found.append(((parts[a] * parts[b] / factors[None])[:, level] * prior.coefficients()[None]).ravel())
        return jnp.concatenate(found)

    def log_det(self) -> Float[Array, ""]:
        parts = map(self.own, range(len(self.scales)))
        return jnp.stack([own.log_det() - jnp.sum(like(own.sizes, x) * jnp.log(x)) for own, x in parts]).sum()

    def whiten(self, v: Float[Array, "r k"]) -> Float[Array, "r k"]:
        blocks, sizes = jnp.split(v, len(self.scales)), np.array(self._first.sizes)
        weights, operators = self._weights(), [each.tocoo() for each in self._operators()]
        for edge, (i, j) in reversed(self._in_order()):
            for weight, each in zip(weights[edge], operators, strict=True):
                scaled = take(jnp.repeat(weight, sizes)[:, None] * blocks[i], each.row)
                blocks[j] = add_at(blocks[j], each.col, like(each.data, v)[:, None] * scaled)
        parts = zip(map(self.own, range(len(blocks))), blocks, strict=True)
        return jnp.concatenate([own.whiten(jnp.repeat(jnp.sqrt(x), sizes)[:, None] * b) for (own, x), b in parts])

    def variance(self) -> Float[Array, " resolutions"]:
        return jnp.diagonal(self.covariance()).T.ravel()

    def covariance(self) -> Float[Array, "variables variables resolutions"]:
        """Return that of the variables' coefficients at one place, leaving out the `operators`."""
        own = jnp.stack([prior.variance() * factors for prior, factors in map(self.own, range(len(self.scales)))])
        roots, weights = list(jnp.eye(len(own), dtype=own.dtype)[:, :, None] * jnp.sqrt(own)[None]), self._weights()
        for edge, (i, j) in self._in_order():
            roots[i] += weights[edge, :1] * roots[j]
        return jnp.sum(jnp.stack(roots)[:, None] * jnp.stack(roots)[None], axis=2)

    def _weights(self) -> Array:
        ratios = np.array([self.scales[i] / self.scales[j] for i, j in self.edges])
        return like(ratios, self.slopes)[:, None, None] * self.slopes

    def _operators(self) -> list[scipy.sparse.csr_array]:
        shape = (self._first.size,) * 2
        others = [scipy.sparse.csr_array((x.array[2], tuple(x.array[:2].astype(int))), shape) for x in self.operators]
        return [scipy.sparse.eye_array(shape[0], format="csr"), *others]

    def _in_order(self) -> list[tuple[int, tuple[int, int]]]:
        """Number the edges, and list those into a variable before those out of it."""
        parents = {i: [j for child, j in self.edges if child == i] for i in range(len(self.scales))}
        try:
            order = list(graphlib.TopologicalSorter(parents).static_order())
        except graphlib.CycleError as error:
            raise ValueError(f"The variables {error.args[1]} depend on each other in a cycle.") from None
        return sorted(enumerate(self.edges), key=lambda item: order.index(item[1][0]))
