"""The usual kernels, which depend only on the difference of two points."""

import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.errors import JaxfrkError
from jaxfrk.kernels.abstract import ChosenAxes, Kernel, as_axes
from jaxfrk.linalg.arrays import AnyArray, is_traced, namespace, without_gradient
from jaxfrk.linalg.static import replaced

_SMOOTHNESSES = 0.5, 1.5, 2.5


class AbstractStationary(Kernel):
    """A variance, times a correlation that falls with a distance measured in ranges."""

    log_variance: Float[AnyArray, ""]
    log_range: Float[AnyArray, "*d"]

    def search_spaces(self, points: Float[AnyArray, "n d"]) -> list[Any]:
        return [points * self._inverse_ranges(points.shape[1])[None]]

    def spread(self) -> Self:
        return replaced(super().spread(), log_range=np.full(np.shape(self.log_range), 1.5))

    def describe(self) -> dict[str, Any]:
        return {name.replace("range ", "range along axis "): value for name, value in super().describe().items()}

    def _inverse_ranges(self, axes: int) -> Any:
        if np.shape(self.log_range) not in ((), (axes,)):
            raise ValueError(f"The kernel has {np.size(self.log_range)} ranges, but it reads {axes} axes.")
        xp = namespace(self.log_range)
        return xp.broadcast_to(xp.exp(-self.log_range), (axes,))

    def _squared_distance(self, steps: Sequence[Array]) -> Array:
        """Add up the axes one by one, which lets a compiler work on many pairs at once."""
        weights = self._inverse_ranges(len(steps)) ** 2
        return functools.reduce(jnp.add, (weights[axis] * step**2 for axis, step in enumerate(steps)))


class Matern(AbstractStationary):
    """The Matérn covariance. With h = √(2ν) distance / range, it is e⁻ʰ times 1, 1 + h or 1 + h + h²/3.

    Args:
        smoothness: ν, which is 0.5, 1.5 or 2.5. It is not estimated.
        variance: That of the field.
        range: One number, or one for each axis.
        axes: Those that it reads, by default all.
    """

    smoothness: float = eqx.field(static=True)

    def __init__(
        self, smoothness: float, variance: ArrayLike = 1.0, range: ArrayLike = 1.0, *, axes: ChosenAxes = None
    ):
        if not isinstance(smoothness, numbers.Real) or smoothness not in _SMOOTHNESSES:
            raise JaxfrkError(
                f"A Matérn kernel has the smoothness 0.5, 1.5 or 2.5; got {smoothness!r}. The default kernel estimates"
                " a mixture of those, and `SquaredExponential` is infinitely smooth."
            )
        self.smoothness = float(smoothness)
        self.log_variance, self.log_range, self.axes = _checked(variance, range, axes)

    def __call__(self, a: Float[Array, " d"], b: Float[Array, " d"]) -> Float[Array, ""]:
        h = root_of(2 * self.smoothness * self._squared_distance(differences(a, b)))
        polynomial = 1 if self.smoothness == 0.5 else 1 + h if self.smoothness == 1.5 else 1 + h + h**2 / 3
        return jnp.exp(self.log_variance) * jnp.exp(-h) * polynomial

    @property
    def title(self) -> str:
        return f"Matérn {round(2 * self.smoothness)}/2"


class SquaredExponential(AbstractStationary):
    """The covariance variance × exp(−distance² / (2 range²)), of a very smooth field. It takes `Matern`'s arguments."""

    def __init__(self, variance: ArrayLike = 1.0, range: ArrayLike = 1.0, *, axes: ChosenAxes = None):
        self.log_variance, self.log_range, self.axes = _checked(variance, range, axes)

    def __call__(self, a: Float[Array, " d"], b: Float[Array, " d"]) -> Float[Array, ""]:
        return jnp.exp(self.log_variance - self._squared_distance(differences(a, b)) / 2)


class Periodic(AbstractStationary):
    """A season: variance × exp(−2 sin²(π distance / period) / range²), along each axis that it reads.

    Args:
        period: The length of a cycle, in the units of the axis; for dates, in days. It is not estimated.
        variance: That of the field.
        range: In radians of the cycle. At 1 the season is nearly a sine wave, and smaller values let it be sharper.
        axes: Those that it reads, by default all.
    """

    period: Float[AnyArray, ""]

    def __init__(
        self, period: ArrayLike = 1.0, variance: ArrayLike = 1.0, range: ArrayLike = 1.0, *, axes: ChosenAxes = None
    ):
        if np.ndim(period):
            raise JaxfrkError("A periodic kernel takes one `period`. Multiply several kernels for several.")
        self.period = _positive("period", period)
        self.log_variance, self.log_range, self.axes = _checked(variance, range, axes)

    def __call__(self, a: Float[Array, " d"], b: Float[Array, " d"]) -> Float[Array, ""]:
        chords = (differences(wave(self._phases(a)), wave(self._phases(b))) for wave in (jnp.cos, jnp.sin))
        return jnp.exp(self.log_variance - sum(map(self._squared_distance, chords)) / 2)

    def search_spaces(self, points: Float[AnyArray, "n d"]) -> list[Any]:
        xp, inverse = namespace(self, points), self._inverse_ranges(points.shape[1])[None]
        return [xp.concatenate([wave(self._phases(points)) * inverse for wave in (xp.cos, xp.sin)], axis=1)]

    def spread(self) -> Self:
        return replaced(super().spread(), period=np.zeros(()))

    def _phases(self, points: Any) -> Any:
        return 2 * math.pi * points / without_gradient(self.period)


def differences(a: Float[AnyArray, " d"], b: Float[AnyArray, " d"]) -> list[Any]:
    """Return the step from one point to another along each axis."""
    return [a[axis] - b[axis] for axis in range(len(a))]


def root_of(square: Array) -> Array:
    """Return a square root that is never quite zero, so that its derivatives are finite."""
    return jnp.sqrt(jnp.maximum(square, jnp.finfo(jnp.result_type(square)).tiny ** 0.5))


def _checked(variance: ArrayLike, range: ArrayLike, axes: ChosenAxes) -> tuple[Any, Any, Any]:
    """Check the arguments that all these kernels take, and return their fields."""
    variance, range = _positive("variance", variance), _positive("range", range)
    if np.ndim(variance) or np.ndim(range) > 1:
        raise JaxfrkError("A kernel takes one `variance`, and one `range` or a list with one for each axis.")
    return *(namespace(value).asarray(namespace(value).log(value)) for value in (variance, range)), as_axes(axes)  # type: ignore[return-value]


def _positive(name: str, value: Any) -> Any:
    array = namespace(value).asarray(value)
    if array.dtype.kind not in "iuf" or not (is_traced(array) or (np.isfinite(array) & (np.asarray(array) > 0)).all()):
        raise JaxfrkError(f"A kernel's `{name}` must be positive and finite; got {value!r}.")
    return namespace(array).asarray(array * 1.0)
