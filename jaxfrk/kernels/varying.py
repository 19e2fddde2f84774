"""A kernel whose variance or range differs from place to place."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfrk.kernels.abstract import Kernel
from jaxfrk.kernels.parameters import FlatKernel
from jaxfrk.linalg.arrays import AnyArray
from jaxfrk.linalg.static import replaced


class Varying(Kernel):
    """Another kernel, for points that end with the logs of factors on its standard deviation and then on its range.

    Two points with different ranges are compared at their root mean square, and are less correlated for differing.
    That keeps any mixture of Gaussian kernels, such as a Matérn, positive definite (Paciorek and Schervish, 2006).

    Attributes:
        has_sd: Whether the points have the first factor.
        stretched: The number of leading axes that the second applies to, or zero if they have none.
    """

    kernel: Kernel
    has_sd: bool = eqx.field(static=True)
    stretched: int = eqx.field(static=True)

    def __call__(self, a: Float[Array, " d"], b: Float[Array, " d"]) -> Float[Array, ""]:
        d = len(a) - self._factors
        gain = jnp.exp(a[d]) * jnp.exp(b[d]) if self.has_sd else 1
        if not self.stretched:
            return gain * self.kernel(a[:d], b[:d])
        first, second = jnp.exp(a[-1]), jnp.exp(b[-1])
        inverse = jax.lax.rsqrt((first**2 + second**2) / 2)
        a, b = (jnp.stack([x[k] * inverse if k < self.stretched else x[k] for k in range(d)]) for x in (a, b))
        return gain * (jnp.sqrt(first) * jnp.sqrt(second) * inverse) ** self.stretched * self.kernel(a, b)

    def search_spaces(self, points: Float[AnyArray, "n d"]) -> list[Any]:
        return self.kernel.search_spaces(points[:, : points.shape[1] - self._factors])

    def searching(self) -> Self:
        return replaced(self, kernel=self.kernel.searching())

    def flat(self) -> FlatKernel:
        return FlatKernel.of(replaced(self, kernel=self.kernel.flat().kernel()))

    def describe(self) -> dict[str, Any]:
        return self.kernel.describe()

    @property
    def title(self) -> str:
        return self.kernel.title

    @property
    def _factors(self) -> int:
        return self.has_sd + bool(self.stretched)
