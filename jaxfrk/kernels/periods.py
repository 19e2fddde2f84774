"""A field that lasts, and one for each period."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.kernels.abstract import Kernel
from jaxfrk.kernels.parameters import FlatKernel
from jaxfrk.linalg.arrays import AnyArray, namespace, without_gradient
from jaxfrk.linalg.static import replaced

# How many ranges a step of time counts as, in the search for neighbours.
_STEP_LENGTH = {"independent": 30.0, "random_walk": 0.5}


class PeriodFields(Kernel):
    """The sum of a lasting field and a changing one. The last axis is the time, and both kernels read the others.

    Attributes:
        logit_correlation: For the kind `"ar1"`, that of the changing field over one step of time.
        kind: How periods are related: `"independent"`, `"ar1"` or `"random_walk"`.
        origin: The time at which a random walk has the covariance of `changing`. Each step either way adds as much.
    """

    changing: Kernel
    lasting: Kernel
    logit_correlation: Float[AnyArray, ""] | None
    kind: str = eqx.field(static=True)
    origin: float = eqx.field(static=True)

    def __call__(self, a: Float[Array, " d"], b: Float[Array, " d"]) -> Float[Array, ""]:
        return self.lasting(a[:-1], b[:-1]) + self.changing(a[:-1], b[:-1]) * self._in_time(a[-1], b[-1])

    def search_spaces(self, points: Float[AnyArray, "n d"]) -> list[Any]:
        odds = without_gradient(self.logit_correlation)
        step = _STEP_LENGTH[self.kind] if odds is None else namespace(odds).logaddexp(0, -odds)
        changing = self.changing.search_spaces(points[:, :-1])[0]
        in_period = namespace(changing, points, step).column_stack([changing, step * points[:, -1]])
        return [self.lasting.search_spaces(points[:, :-1])[0], in_period]

    def searching(self) -> Self:
        return replaced(self, changing=self.changing.searching(), lasting=self.lasting.searching())

    def flat(self) -> FlatKernel:
        changing, lasting = (part.flat().kernel() for part in (self.changing, self.lasting))
        return FlatKernel.of(replaced(self, changing=changing, lasting=lasting))

    def spread(self) -> Self:
        own = None if self.logit_correlation is None else np.full((), 1.5)
        return replaced(super().spread(), logit_correlation=own)

    def describe(self) -> dict[str, Any]:
        described = {
            f"{field} field" + (name.removeprefix("scale") if name.startswith("scale ") else f": {name}"): value
            for field, part in (("changing", self.changing), ("lasting", self.lasting))
            for name, value in part.describe().items()
        }
        if self.logit_correlation is None:
            return described
        return described | {"changing field: correlation over a step": jax.nn.sigmoid(self.logit_correlation)}

    @property
    def title(self) -> str:
        return f"{self.changing.title} for each period, and {self.lasting.title} lasting"

    def _in_time(self, first: Array, second: Array) -> Array:
        lag = jnp.abs(first - second)
        if self.kind == "random_walk":
            return 1 + (jnp.abs(first - self.origin) + jnp.abs(second - self.origin) - lag) / 2
        if self.logit_correlation is None:
            return (lag == 0).astype(lag.dtype)
        return jnp.exp(lag * jax.nn.log_sigmoid(self.logit_correlation))
