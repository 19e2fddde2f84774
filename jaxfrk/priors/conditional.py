"""The conditional form for several variables."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from jaxfrk.linalg.arrays import AnyArray
from jaxfrk.linalg.static import Constant, replaced
from jaxfrk.priors.abstract import AbstractPrior
from jaxfrk.priors.coupled import AbstractCoupled


class Conditional(AbstractCoupled):
    """A prior for several variables, in which each is a multiple of its parents plus an independent part.

    Each variable's independent part has its own prior. An operator such as a shift adds asymmetry.
    """

    priors: tuple[AbstractPrior, ...]
    slopes: Float[AnyArray, "edges operators resolutions"]
    edges: tuple[tuple[int, int], ...] = eqx.field(static=True)
    scales: tuple[float, ...] = eqx.field(static=True)
    operators: tuple[Constant, ...] = eqx.field(static=True)

    def __init__(
        self,
        priors: Sequence[AbstractPrior],
        parents: Mapping[int, Sequence[int]],
        scales: Sequence[float] | None = None,
        operators: Sequence[Any] = (),
    ):
        """Take priors of one structure, the parents of variables by number, and r × r matrices. Start independent."""
        self.priors, self.scales = tuple(priors), tuple(map(float, scales or [1] * len(priors)))
        self.edges = tuple((int(i), int(j)) for i, each in parents.items() for j in dict.fromkeys(each))
        if len(set(map(jax.tree.structure, priors))) != 1 or not set(np.ravel(self.edges)) <= set(range(len(priors))):
            raise ValueError("The priors need one structure, and `parents` their numbers.")
        entries = [scipy.sparse.coo_array(each) for each in operators]
        level = np.repeat(np.arange(len(priors[0].sizes)), priors[0].sizes)
        if any(each.shape != (len(level),) * 2 or np.any(level[each.row] != level[each.col]) for each in entries):
            raise ValueError(f"An operator must be {len(level)} × {len(level)}, and stay within each resolution.")
        self.operators = tuple(Constant(np.array([each.row, each.col, each.data], float)) for each in entries)
        self.slopes = np.zeros((len(self.edges), 1 + len(entries), len(priors[0].sizes)))
        self._in_order()

    @property
    def _first(self) -> AbstractPrior:
        return self.priors[0]

    def own(self, variable: int) -> tuple[AbstractPrior, Float[Array, " resolutions"]]:
        return self.priors[variable], jnp.ones(self.slopes.shape[2], self.slopes.dtype)

    def spread(self) -> Self:
        return replaced(self, priors=tuple(prior.spread() for prior in self.priors), slopes=np.ones(self.slopes.shape))

    def describe(self) -> list[dict[str, Float[Array, ""]]]:
        described, weights = [prior.describe() for prior in self.priors], self._weights()
        for (edge, operator, level), _ in np.ndenumerate(np.empty(weights.shape)):
            i, j = self.edges[edge]
            name = f"slope on variable {j + 1}" + f", operator {operator}" * (operator > 0)
            described[i][level][name] = weights[edge, operator, level]
        return [resolution for each in described for resolution in each]
