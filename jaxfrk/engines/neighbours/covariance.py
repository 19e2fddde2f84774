"""The covariances within a block of sites, from any kernel and the noise."""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfrk.kernels.abstract import Kernel
from jaxfrk.kernels.parameters import FlatKernel
from jaxfrk.kernels.variables import Paired
from jaxfrk.linalg.arrays import AnyArray, namespace, take, without_gradient
from jaxfrk.linalg.static import replaced
from jaxfrk.models.noise import Noise


class Rows(NamedTuple):
    """Sites or new points, or blocks of them.

    Attributes:
        points: As the kernel sees them.
        fine_scale: The factor on the variance of the white part of ξ, which equal labels share.
        error: The factor on the variance of the error.
        label: −1 in an entry that only pads.
        source: Which of several variances of the error that is, if there are several.
    """

    points: Float[AnyArray, "*n d"]
    fine_scale: Float[AnyArray, " *n"]
    error: Float[AnyArray, " *n"]
    label: Int[AnyArray, " *n"]
    source: Int[AnyArray, " *n"] | None = None

    def at(self, indices: Int[AnyArray, "*k"]) -> "Rows":
        """Gather some rows. An index of −1 gives one that only pads."""
        xp = namespace(self, indices)
        gathered = jax.tree.map(lambda array: gather(array, indices), self)
        return gathered._replace(label=xp.where(indices < 0, -1, gathered.label))


def gather(array: AnyArray, indices: Int[AnyArray, "*k"]) -> Any:
    """Return rows of an array, with the first in place of an index of −1."""
    if namespace(array, indices) is np:
        return np.take(array, indices, axis=0, mode="clip")
    return take(jnp.asarray(array), jnp.maximum(indices, 0))


class Covariance(NamedTuple):
    """A kernel and the noise, in the form that compiled programs take.

    Attributes:
        noise: The variances of the white part of ξ, and of the error. Several errors end with a 1, for the known ones.
    """

    kernel: FlatKernel
    noise: Float[AnyArray, " 1+sources"]

    @classmethod
    def of(cls, kernel: Kernel, noise: Noise, dtype: Any) -> Self:
        """Convert a model's parameters."""
        flat, xp = kernel.flat(), namespace(noise)
        pairs = (noise.log_fine_scale, 0), (noise.log_error, 1)
        pairs += ((None, 1),) * np.ndim(noise.log_error)  # type: ignore[arg-type]
        variances = [xp.ravel(xp.asarray(absent if log is None else xp.exp(log), dtype)) for log, absent in pairs]
        return cls(replaced(flat, values=flat.values.astype(dtype)), xp.concatenate(variances))

    def within(self, block: Rows) -> Float[Array, "m m"]:
        """Return the covariance of ξ + ε in one block. Entries that pad are independent, with a variance of 1."""
        return self._by_entry(block, None, self.kernel.floats(), self.noise)

    def within_and_slopes(self, block: Rows) -> tuple[Float[Array, "m m"], list[Float[Array, "k m m"]]]:
        """Return that covariance, and its derivatives in each leaf of the kernel and then in the `noise`.

        Each entry gets its own copy of the parameters, so that one reverse pass gives them all.
        """
        m, parameters = len(block.label), (self.kernel.floats(), tuple(self.noise))
        copies = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (m, m, *leaf.shape)), parameters)
        matrix, pull = jax.vjp(functools.partial(self._by_entry, block, 0), *copies)
        return matrix, [jnp.moveaxis(x.reshape(m, m, -1), 2, 0) for x in jax.tree.leaves(pull(jnp.ones_like(matrix)))]

    def between(self, some: Rows, others: Rows) -> Float[Array, "a b"]:
        """Return the covariance of ξ between two sets of rows. It is zero for entries that pad."""
        pair = functools.partial(_of_pair, self.kernel.kernel(), self.noise)
        matrix = jax.vmap(jax.vmap(pair, (None, -1)), (0, None))(some, _transposed(others))
        return jnp.where((some.label[:, None] >= 0) & (others.label[None] >= 0), matrix, 0)

    def variances(self, rows: Rows) -> Float[Array, " m"]:
        """Return the variance of ξ at each row."""
        return jax.vmap(functools.partial(_of_pair, self.kernel.kernel(), self.noise))(rows, rows)

    def errors(self, rows: Rows) -> Any:
        """Return the variance of the error at each row."""
        return _error(self.noise, rows)

    def nuggets(self, rows: Rows) -> Any:
        """Return that of the white part of ξ plus the error."""
        return self.noise[0] * rows.fine_scale + self.errors(rows)

    @property
    def jitter(self) -> float:
        """The share of the variance that is added to a diagonal, so that rounding does not drive the likelihood."""
        return jitter_of(self.noise.dtype)

    @property
    def units(self) -> Float[AnyArray, " k"]:
        """The size of each of the kernel's `values` and then of the `noise`, or 1 in place of zero.

        Derivatives are taken in these units, so that their squares stay within float32 whatever those of the data are.
        """
        xp = namespace(self.kernel.values, self.noise)
        noise = xp.where(self.noise > 0, self.noise, self.noise[1])  # a white part that is absent goes by the error
        sizes = xp.abs(without_gradient(xp.concatenate([self.kernel.values, noise])))
        return xp.where(sizes > 0, sizes, 1)

    def _by_entry(self, block: Rows, parameter_axis: int | None, floats: Any, noise: Any) -> Float[Array, "m m"]:
        def entry(floats: Any, noise: Any, row: Rows, other: Rows, on_diagonal: Array) -> Array:
            value = _of_pair(self.kernel.kernel(floats), noise, row, other)
            value = jnp.where(on_diagonal, value * (1 + self.jitter) + _error(noise, row), value)
            return jnp.where((row.label >= 0) & (other.label >= 0), value, on_diagonal)

        shared = parameter_axis, parameter_axis
        entries = jax.vmap(jax.vmap(entry, (*shared, None, -1, 0)), (*shared, 0, None, 0))
        return entries(floats, noise, block, _transposed(block), jnp.eye(len(block.label), dtype=bool))


def jitter_of(dtype: Any) -> float:
    """Return `Covariance.jitter` in a floating-point type."""
    eps = float(jnp.finfo(dtype).eps)
    return max(500 * eps, eps**0.7)


def _transposed(rows: Rows) -> Rows:
    """Put the rows along the last axis, so that a compiler can work on many at once."""
    return rows._replace(points=rows.points.T)


def _error(noise: Any, rows: Rows) -> Any:
    if rows.source is None:
        return noise[1] * rows.error
    xp = namespace(noise, rows)
    return sum(variance * xp.where(rows.source == k, rows.error, 0) for k, variance in enumerate(noise[1:]))


def _of_pair(kernel: Any, noise: Any, row: Rows, other: Rows) -> Float[Array, ""]:
    if (field := jnp.asarray(kernel(row.points, other.points))).ndim:
        raise ValueError(f"A kernel must return one number for two points, not an array of shape {field.shape}.")
    if isinstance(kernel, Paired):
        field += kernel.nugget(row.points, other.points) * jnp.minimum(row.fine_scale, other.fine_scale)
    return field.astype(row.points.dtype) + jnp.where(row.label == other.label, noise[0] * row.fine_scale, 0)
