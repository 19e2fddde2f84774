"""What every kernel offers, and the sums and products of kernels."""

import abc
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.errors import JaxfrkError
from jaxfrk.kernels.parameters import FlatKernel, is_float
from jaxfrk.linalg.arrays import AnyArray, is_traced, ladder, namespace
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.natural import natural_name, to_natural
from jaxfrk.linalg.static import QuickModule, replaced

_SPREAD = 2.5
_MOST_SPACES = 4  # of a product
_PROBED_LENGTHS = 2.0 ** np.arange(-30, 40, 0.5)

ChosenAxes = int | str | Sequence[int | str] | None


def as_axes(axes: ChosenAxes) -> tuple[int | str, ...] | None:
    """Read the argument `axes` of a kernel."""
    if axes is None:
        return None
    chosen = (axes,) if isinstance(axes, str) or np.ndim(axes) == 0 else tuple(axes)  # type: ignore[arg-type]
    if not chosen or not all(isinstance(axis, str | int | np.integer) for axis in chosen):
        raise JaxfrkError(f"`axes` takes numbers of axes from 0, or names of columns; got {axes!r}.")
    return tuple(axis if isinstance(axis, str) else int(axis) for axis in chosen)  # type: ignore[arg-type]


class Kernel(QuickModule):
    """The covariance of the field at two points. A subclass needs only `__call__`.

    Its float leaves are unconstrained parameters, which a fit estimates. One named `log_x` or `logit_x` is reported as
    x. A point holds the coordinates and then any time. On the sphere the coordinates are in km.

    Attributes:
        axes: The axes of a point that the kernel reads, by default all. In `fit` they may be names of columns.
    """

    axes: tuple[int | str, ...] | None = eqx.field(static=True, default=None, kw_only=True, converter=as_axes)

    def __init_subclass__(cls, **options: Any) -> None:
        """Let the methods of every subclass see only the `axes` that it was given."""
        super().__init_subclass__(**options)
        for name in {"__call__", "search_spaces"} & set(vars(cls)):
            setattr(cls, name, _on_own_axes(vars(cls)[name]))

    @abc.abstractmethod
    def __call__(self, a: Float[Array, " d"], b: Float[Array, " d"]) -> Float[Array, ""]:
        """Return the covariance of the field at two points."""

    def __add__(self, other: "Kernel") -> "Kernel":
        return Sum(Sum.parts_of(self) + Sum.parts_of(other)) if isinstance(other, Kernel) else NotImplemented

    def __mul__(self, other: "Kernel") -> "Kernel":
        if not isinstance(other, Kernel):
            return NotImplemented
        return Product(Product.parts_of(self) + Product.parts_of(other))

    def search_spaces(self, points: Float[AnyArray, "n d"]) -> list[Any]:
        """Map points to one or more spaces in which those that are near are correlated, and a unit is about a range.

        Neighbours are the nearest in each space in turn. By default each axis is divided by the distance from the
        origin at which the correlation has halved.
        """
        kernel, points = self.on_own_axes(points)
        inverse_lengths = _inverse_lengths(FlatKernel.of(kernel), np.eye(points.shape[1], dtype=points.dtype))
        return [points * (inverse_lengths if is_traced(inverse_lengths) else np.asarray(inverse_lengths))[None]]

    def searching(self) -> Self:
        """Return a copy that chooses neighbours by its present parameters, if it keeps others for that."""
        return self

    def flat(self) -> FlatKernel:
        """Return the same covariance for a compiled program, in the form that is quickest for many pairs."""
        return FlatKernel.of(self)

    def spread(self) -> Self:
        """Return, for each leaf, the standard deviation of a weak penalty around its starting value. Zero fixes it."""
        return jax.tree.map(
            lambda leaf: (
                leaf.spread() if isinstance(leaf, Kernel) else np.full(np.shape(leaf), _SPREAD * is_float(leaf))
            ),
            self,
            is_leaf=lambda part: isinstance(part, Kernel) and part is not self,
        )

    def describe(self) -> dict[str, Any]:
        """Return the estimated parameters on their natural scales, by name."""
        described = dict[str, Any]()
        for (path, leaf), spread in zip(jax.tree.leaves_with_path(self), jax.tree.leaves(self.spread()), strict=True):
            if np.any(spread):
                *parents, field = (jax.tree_util.keystr((key,), simple=True) for key in path)
                name, values = ": ".join([*parents, natural_name(field)]), jnp.ravel(to_natural(field, leaf))
                described |= {f"{name} {k + 1}" if np.ndim(leaf) else name: value for k, value in enumerate(values)}
        return described

    def terms(self) -> dict[str, "Kernel"]:
        """Name the kernels that this one is the sum of, if a summary should describe each."""
        return {}

    @property
    def title(self) -> str:
        """What a summary calls it."""
        return type(self).__name__

    def on_own_axes(self, *points: AnyArray) -> tuple[Any, ...]:
        """Return the kernel without its `axes`, followed by just those axes of each array of points."""
        if self.axes is None:
            return self, *points
        count = points[0].shape[-1]
        if any(isinstance(axis, str) or not -count <= axis < count for axis in self.axes):
            raise ValueError(
                f"The kernel reads the axes {list(self.axes)}, but a point has those from 0 to {count - 1}."
            )
        chosen = (namespace(each).stack([each[..., axis] for axis in self.axes], axis=-1) for each in points)  # type: ignore[index]
        return replaced(self, axes=None), *chosen


def _on_own_axes(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def selecting(self: Kernel, *points: Any) -> Any:
        return method(*self.on_own_axes(*points))

    return selecting


@program(light=True)
def _inverse_lengths(flat: FlatKernel, steps: Float[Array, "d d"]) -> Float[Array, " d"]:
    """Return one over the distance along each step at which the correlation halves, or zero where it never does."""
    kernel, origin = jax.lax.stop_gradient(flat).kernel(), jnp.zeros_like(steps[0])
    lengths = _PROBED_LENGTHS.astype(steps.dtype)
    along = jax.vmap(lambda step: jax.vmap(lambda length: kernel(origin, length * step))(lengths))(steps)
    halved = along < kernel(origin, origin) / 2
    inverse = jnp.where(halved.any(axis=1), 1 / jnp.asarray(lengths)[halved.argmax(axis=1)], 0)
    return jnp.where(halved.any(), inverse, 1)


class AbstractCombination(Kernel):
    """Several kernels, of which each keeps its own parameters."""

    parts: tuple[Kernel, ...]
    part_name: eqx.AbstractClassVar[str]

    @classmethod
    def parts_of(cls, kernel: Kernel) -> tuple[Kernel, ...]:
        """Return the parts of a combination of this kind, or else the kernel alone."""
        return kernel.parts if isinstance(kernel, cls) and kernel.axes is None else (kernel,)

    def searching(self) -> Self:
        return replaced(self, parts=tuple(part.searching() for part in self.parts))

    def flat(self) -> FlatKernel:
        return FlatKernel.of(replaced(self, parts=tuple(part.flat().kernel() for part in self.parts)))

    def describe(self) -> dict[str, Any]:
        return {
            f"{self.part_name} {k}: {name}": value
            for k, part in enumerate(self.parts, 1)
            for name, value in part.describe().items()
        }


class Sum(AbstractCombination):
    """The kernel of a sum of independent fields."""

    part_name: ClassVar[str] = "term"

    def __call__(self, a: Float[Array, " d"], b: Float[Array, " d"]) -> Float[Array, ""]:
        return functools.reduce(jnp.add, (part(a, b) for part in self.parts))

    def search_spaces(self, points: Float[AnyArray, "n d"]) -> list[Any]:
        return [space for part in self.parts for space in part.search_spaces(points)]

    def terms(self) -> dict[str, Kernel]:
        return {f"term {k}": part for k, part in enumerate(self.parts, 1)} if self.axes is None else {}

    @property
    def title(self) -> str:
        return " + ".join(part.title for part in self.parts)


class Product(AbstractCombination):
    """Two points are correlated only as far as every factor says that they are."""

    part_name: ClassVar[str] = "factor"

    def __call__(self, a: Float[Array, " d"], b: Float[Array, " d"]) -> Float[Array, ""]:
        return functools.reduce(jnp.multiply, (part(a, b) for part in self.parts))

    def search_spaces(self, points: Float[AnyArray, "n d"]) -> list[Any]:
        choices = itertools.islice(
            itertools.product(*(part.search_spaces(points) for part in self.parts)), _MOST_SPACES
        )
        return [namespace(spaces).concatenate(spaces, axis=1) for spaces in choices]

    @property
    def title(self) -> str:
        return " * ".join(f"({part.title})" if isinstance(part, Sum) else part.title for part in self.parts)


def has_part(kernel: Any, kind: type) -> bool:
    """Say whether a kernel is of some kind, or is built from one that is."""
    return any(isinstance(part, kind) for part in jax.tree.leaves(kernel, lambda part: isinstance(part, kind)))


def covariances_with(kernel: Kernel, centre: Float[AnyArray, " d"], points: Float[AnyArray, "n d"]) -> np.ndarray:
    """Return, on the host, the covariance of one point with each of some others."""
    padded = np.resize(points, (ladder(len(points), 256), points.shape[1]))
    return np.asarray(_covariances_with(kernel.flat(), centre, padded))[: len(points)]


@program(light=True)
def _covariances_with(flat: FlatKernel, centre: Array, points: Array) -> Array:
    return jax.vmap(flat.kernel(), (None, 0))(centre, points)
