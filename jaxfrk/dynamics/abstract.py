"""What every propagator offers."""

import abc
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.linalg.arrays import AnyArray, namespace
from jaxfrk.linalg.static import replaced


class AbstractPropagator(eqx.Module):
    """The base class of propagators: the matrices M that carry a dynamic model's coefficients to the next period.

    Its leaves are unconstrained parameters.

    Attributes:
        atanh_persistence: For each resolution, the share ρ of a coefficient that remains after a period.
        sizes: The number of coefficients in each resolution.
    """

    atanh_persistence: Float[AnyArray, " resolutions"]
    sizes: tuple[int, ...] = eqx.field(static=True)

    def _persist(self, sizes: Sequence[int], persistence: ArrayLike) -> None:
        self.sizes, xp = tuple(map(int, sizes)), namespace(persistence)
        self.atanh_persistence = xp.arctanh(xp.ones(len(sizes)) * xp.asarray(persistence))

    @abc.abstractmethod
    def matrix(self) -> Float[Array, "r r"]:
        """Return M."""

    @property
    def linear(self) -> int:
        """The number of its last parameters that are added to entries of M."""
        return 0

    def persistence(self) -> Float[Array, " r"]:
        """Return each coefficient's ρ."""
        return jnp.repeat(jnp.tanh(self.atanh_persistence), np.array(self.sizes))

    def spread(self) -> Self:
        """Return, for each parameter, the standard deviation of a weak penalty around its starting value."""
        spreads = jax.tree.map(lambda leaf: np.full(leaf.shape, 0.15 if self.linear else 2.0), self)
        return replaced(spreads, atanh_persistence=np.ones(len(self.sizes)))

    def describe(self) -> dict[str, Float[Array, ""]]:
        """Return the parameters on their natural scales, by name."""
        return {f"resolution {k}: persistence": x for k, x in enumerate(jnp.tanh(self.atanh_persistence), 1)}
