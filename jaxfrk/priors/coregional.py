"""The joint form for several variables."""

import itertools
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.linalg.arrays import AnyArray, like
from jaxfrk.linalg.static import Constant, replaced
from jaxfrk.priors.abstract import AbstractPrior
from jaxfrk.priors.coupled import AbstractCoupled


class Coregional(AbstractCoupled):
    """A prior for several variables: the linear model of coregionalisation.

    Each resolution has the covariance of `space`, times a positive-definite matrix of its own between the variables.

    Attributes:
        space: The prior of the first variable.
        log_factors: With `slopes`, the LDL' factors of those matrices.
    """

    space: AbstractPrior
    log_factors: Float[AnyArray, "variables-1 resolutions"]
    slopes: Float[AnyArray, "edges 1 resolutions"]
    scales: tuple[float, ...] = eqx.field(static=True)
    edges: tuple[tuple[int, int], ...] = eqx.field(static=True)
    operators: tuple[Constant, ...] = eqx.field(static=True)

    def __init__(self, space: AbstractPrior, scales: Sequence[float]):
        """Start with independent variables, whose standard deviations are in the proportions of `scales`."""
        self.space, self.scales = space, tuple(map(float, scales))
        if len(scales) < 2 or not min(scales) > 0:
            raise ValueError("Give a positive scale for each of two or more variables.")
        self.edges, self.operators = tuple((i, j) for j, i in itertools.combinations(range(len(scales)), 2)), ()
        self.log_factors = np.zeros((len(scales) - 1, len(space.sizes)))
        self.slopes = np.zeros((len(self.edges), 1, len(space.sizes)))

    @property
    def _first(self) -> AbstractPrior:
        return self.space

    def own(self, variable: int) -> tuple[AbstractPrior, Float[Array, " resolutions"]]:
        logs = jnp.pad(self.log_factors, [(1, 0), (0, 0)])[variable]
        return self.space, jnp.exp(logs) * like((self.scales[variable] / self.scales[0]) ** 2, logs)

    def spread(self) -> Self:
        factors, slopes = np.full(self.log_factors.shape, 2.0), np.ones(self.slopes.shape)
        return replaced(self, space=self.space.spread(), log_factors=factors, slopes=slopes)

    def describe(self) -> list[dict[str, Float[Array, ""]]]:
        covariance, described = self.covariance(), []
        for i, (level, shared) in itertools.product(range(len(self.scales)), enumerate(self.space.describe())):
            among = covariance[:, :, level]
            correlations = among[i] * jax.lax.rsqrt(among[i, i] * among.diagonal())
            own = {"variance": among[i, i]} | {f"correlation with variable {j + 1}": correlations[j] for j in range(i)}
            described.append(own if i else shared)
        return described
